//! What a node of a cluster knows beside its files: which inodes it may change, and which of its
//! changes other nodes still lack. Each change stamps its inode, is noted for the nodes that are
//! catching up and, if it is this node's own, goes into the outbox. A node changes an inode only
//! under its lease, unless it repeats the change of the node that has that.

mod outbox;
mod watch;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Duration;

use format::Ino;
use format::cluster::Run;
use format::redo::Effect;
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::time::{ClockId, clock_gettime};

use super::inode::Inode;
use super::metadata::NodeLease;
pub use outbox::Chunk;
use outbox::Outbox;
pub use watch::Watch;

/// The most leases that a node keeps, and how many it gives back at once.
const MOST_LEASES: usize = 16_384;
const SURPLUS: usize = 1024;

/// What a node may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// It is in a chain whose nodes all have the same files.
    pub active: bool,
    /// That chain is long enough.
    pub writable: bool,
    /// Until this [`uptime`], the others will not go on without it.
    pub horizon: Duration,
}

impl Standing {
    /// Whether what the node holds is the truth now.
    pub fn serves(&self) -> bool {
        self.active && uptime() < self.horizon
    }
}

/// The clock of horizons, which also runs while the machine is suspended.
pub fn uptime() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}

pub struct Replication {
    standing: Standing,
    /// The inodes that this node may change.
    owned: FxHashSet<Ino>,
    /// Those, oldest first, and some that it has given up since.
    ages: VecDeque<Ino>,
    outbox: Outbox,
    /// For the running operation. Stamps count up from a random number.
    stamp: u64,
    /// Files that are held open for the sake of their old versions, while these nodes write them.
    rewriting: FxHashMap<Ino, Run>,
    watches: Vec<Weak<RefCell<watch::Noted>>>,
    /// While there are watches, the deleted inodes that the drive's tree may still hold.
    gone: FxHashSet<Ino>,
    /// Counted as used space, so that no node takes a write for which another has no room.
    reserved: u64,
    /// The tasks that are repeating changes of other nodes.
    applying: usize,
}

impl Replication {
    /// Writers wait when `window` bytes are on their way, and `seed` is random.
    pub fn new(window: u64, seed: u64) -> Replication {
        Replication {
            standing: Standing::default(),
            owned: FxHashSet::default(),
            ages: VecDeque::new(),
            outbox: Outbox::new(window),
            stamp: seed,
            rewriting: FxHashMap::default(),
            watches: Vec::new(),
            gone: FxHashSet::default(),
            reserved: 0,
            applying: 0,
        }
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    pub fn set_standing(&mut self, standing: Standing) {
        self.standing = standing;
    }

    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    /// Whether changes have to wait because too much is on its way to other nodes. A node that does not
    /// serve has only those changes left to make that clients queued before.
    pub fn is_congested(&self) -> bool {
        self.outbox.is_full() && self.standing.serves()
    }

    pub fn owns(&self, ino: Ino) -> bool {
        self.owned.contains(&ino)
    }

    pub fn owned(&self) -> impl ExactSizeIterator<Item = Ino> {
        self.owned.iter().copied()
    }

    pub fn own(&mut self, ino: Ino) {
        if self.owned.insert(ino) {
            self.ages.push_back(ino);
        }
    }

    /// Gives a lease up, and says whether this node had it.
    pub fn disown(&mut self, ino: Ino) -> bool {
        self.owned.remove(&ino)
    }

    /// The oldest leases, if the node holds too many.
    pub fn take_surplus(&mut self) -> Vec<Ino> {
        let count = if self.ages.len() > MOST_LEASES { SURPLUS } else { 0 };
        self.ages.drain(..count).filter(|ino| self.owned.contains(ino)).collect()
    }

    /// Begins an epoch of the nodes in `chain`, and gives the files whose writers are no longer in it.
    pub fn begin_epoch(&mut self, chain: &[Run]) -> Vec<Ino> {
        self.ages = self.owned.iter().copied().collect();
        let ended = self.rewriting.iter().filter(|(_, writer)| !chain.contains(writer));
        ended.map(|(&ino, _)| ino).collect()
    }

    /// Sets the bytes that are kept free, and gives how many were.
    pub fn replace_reserve(&mut self, bytes: u64) -> u64 {
        std::mem::replace(&mut self.reserved, bytes)
    }

    /// Notes that `writer` is rewriting a file, and says whether nobody was.
    pub fn begin_rewrite(&mut self, ino: Ino, writer: Run) -> bool {
        self.rewriting.insert(ino, writer).is_none()
    }

    /// Says whether another node was rewriting the file.
    pub fn end_rewrite(&mut self, ino: Ino) -> bool {
        self.rewriting.remove(&ino).is_some()
    }

    pub fn begin_applying(&mut self) {
        self.applying += 1;
    }

    pub fn end_applying(&mut self) {
        self.applying -= 1;
    }

    pub fn is_applying(&self) -> bool {
        self.applying > 0
    }

    /// Starts to note every change.
    pub fn watch(&mut self) -> Watch {
        let watch = Watch(Rc::default());
        self.watches.push(Rc::downgrade(&watch.0));
        watch
    }

    /// Tells the watches that `ino` now has `stamp`, and how it came by that.
    pub fn tell(&mut self, ino: Ino, stamp: u64, effect: Option<&Effect<'_>>) {
        self.watches.retain(|watch| {
            watch.upgrade().inspect(|it| it.borrow_mut().note(ino, stamp, effect)).is_some()
        });
    }

    /// Stamps the `inode` of an effect that has been made, and says whether the effect has gone
    /// into the outbox. It weighs `extra` bytes more there than its encoding.
    pub fn record(
        &mut self,
        effect: Effect<'_>,
        inode: Option<&mut Inode>,
        lease: NodeLease,
        extra: u64,
    ) -> bool {
        let ino = effect.subject();
        let nameless = inode.is_some_and(|inode| {
            inode.attrs.stamp = self.stamp;
            inode.attrs.nlink == 0
        });
        self.tell(ino, self.stamp, Some(&effect));
        if lease != NodeLease::Exempt && matches!(effect, Effect::Create { .. }) {
            self.own(ino);
        }
        if !self.owns(ino) {
            assert!(lease == NodeLease::Exempt, "every change is made under a lease");
            return false;
        }
        self.outbox.push_effect(effect, nameless, extra);
        true
    }

    /// Follows each try of an operation.
    pub fn end_operation(&mut self) {
        self.outbox.end_operation(self.stamp);
        self.stamp = self.stamp.wrapping_add(1);
    }

    pub fn note_deleted(&mut self, ino: Ino) {
        if self.watches.is_empty() {
            self.gone = FxHashSet::default();
        } else {
            self.gone.insert(ino);
        }
    }

    pub fn note_created(&mut self, ino: Ino) {
        self.gone.remove(&ino);
    }

    /// Whether `ino` has been deleted under a watch, though the drive's tree may still hold it.
    pub fn is_gone(&self, ino: Ino) -> bool {
        self.gone.contains(&ino)
    }
}
