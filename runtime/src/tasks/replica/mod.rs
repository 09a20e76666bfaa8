//! The file system as one node of a cluster. The protocol is another crate's, which drives a
//! [`Replica`] and answers as [`Peers`].
//!
//! Any node may read an inode unless another holds its lease, and may change it only if it holds
//! the lease itself. What is made in a directory comes under a lease at once, so a subtree that one
//! node builds is its own without a message. The results of its operations go into an outbox, and
//! every other node repeats them.

mod apply;
mod copy;
mod duties;
mod pin;

use std::cell::{Cell, RefMut};
use std::io;
use std::rc::Rc;

use bdev::Pool;
use format::cluster::{Membership, Run};
use format::item::CHUNK_BLOCKS;
use format::{BLOCK, Ino};
use protocol::cluster::{Change, Want};
use protocol::command::Request;
use reactor::Event;
use rustix::io::Errno;

use super::engine::Engine;
pub use super::engine::peers::{Peers, Pending};
use super::engine::stores::Stores;
use super::read::Plans;
use super::run::run;
use super::vfs::FileSystem;
use super::{journal, queued, update};
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::store::health::Health;
pub use crate::store::locks::with_lock;
use crate::store::replication::Replication;
pub use crate::store::replication::{Chunk, Standing, Watch, uptime};
use crate::store::space::capacity;
pub use apply::Syncs;
use duties::{Awaits, Duties};

/// The length of a whole piece, by which nodes compare files.
const PIECE_BYTES: usize = CHUNK_BLOCKS * BLOCK;

/// One node's copy of the file system.
pub struct Replica {
    engine: Rc<Engine>,
    buffers: Pool,
    plans: Plans,
    news: Rc<Event>,
    duties: Duties,
    /// The checkpoints, collected segments and steps of truncations at the last tick.
    steps: Cell<u64>,
}

impl FileSystem {
    /// The cluster that this file system belongs to.
    pub fn membership(&self) -> Membership {
        self.engine().stores().membership
    }

    /// Records that durably.
    pub async fn enrol(&self, membership: Membership) -> Result<(), Errno> {
        amend_membership(self.engine(), |recorded| *recorded = membership).await
    }
}

/// Changes what the superblock says of the cluster. Changes are made in the order of their calls.
async fn amend_membership(
    engine: &Engine,
    amend: impl FnOnce(&mut Membership),
) -> Result<(), Errno> {
    update::in_turn(engine, async {
        let mut membership = engine.stores().membership;
        amend(&mut membership);
        if membership != engine.stores().membership {
            let enrol = |_| Request::Enrol(membership);
            let committed = update::insist(engine, "recording the cluster", enrol).await?;
            update::follow(engine, &committed, &[]).await;
            engine.stores().membership = membership;
        }
        Ok(())
    })
    .await
}

impl Replica {
    /// Makes `fs` serve only as its [`Standing`] allows. It has had no client yet. Writers wait when
    /// `window` bytes are on their way, and `seed` is random.
    pub fn new(
        fs: &FileSystem,
        peers: Rc<dyn Peers>,
        window: u64,
        seed: u64,
    ) -> io::Result<Replica> {
        let engine = fs.engine().clone();
        let buffers = Pool::new(engine.device.clone(), PIECE_BYTES, 4)?;
        let mut replication = Replication::new(window, seed);
        let news = replication.outbox().news();
        engine.set_peers(peers);
        {
            let stores = &mut *engine.stores();
            stores.replication = Some(replication.into());
            stores.changes.tie_stamps();
            stores.coherence.set_horizon(1);
        }
        Ok(Replica {
            engine,
            buffers,
            plans: Plans::default(),
            news,
            duties: Duties::default(),
            steps: Cell::new(0),
        })
    }

    fn replication(&self) -> RefMut<'_, Replication> {
        RefMut::map(self.engine.stores(), |stores| {
            stores.replication.as_deref_mut().expect("it is a node")
        })
    }

    /// Runs work that other nodes wait for.
    fn duty<T>(&self, work: impl Future<Output = T>) -> impl Future<Output = T> {
        self.duties.time(Awaits::Device, work)
    }

    /// The file system's own id, a number above all of its inodes, and the bytes that files may fill.
    pub fn measure(&self) -> (u128, Ino, u64) {
        let stores = self.engine.stores();
        (stores.id, stores.metadata.next_ino(), capacity(&stores.layout))
    }

    /// Whether it has stopped or failed.
    pub fn is_halted(&self) -> bool {
        self.engine.stores().is_halted()
    }

    /// Counts a tick, and gives the most for which the device has held up work that other nodes wait
    /// for. A device that finishes a checkpoint, a collection or a step of a long truncation is
    /// only slow.
    pub fn tick(&self) -> u32 {
        let is_paced = self.engine.at_once(|_, cx| cx.pace().is_err());
        let counters = &self.engine.stores().counters;
        let steps = counters.checkpoint.batches + counters.gc.segments + counters.truncation_steps;
        let has_moved = self.steps.replace(steps) != steps;
        self.duties.tick(|awaits| has_moved || (is_paced && awaits == Awaits::Writes))
    }

    /// What it may do.
    pub fn standing(&self) -> Standing {
        self.replication().standing()
    }

    /// Sets that, and has whoever waits look again.
    pub fn set_standing(&self, standing: Standing) {
        self.replication().set_standing(standing);
        let horizon = standing.horizon.as_nanos().try_into().unwrap_or(u64::MAX);
        self.engine.stores().coherence.set_horizon(horizon.max(1));
        self.engine.progress.notify();
    }

    /// Begins an epoch of the nodes in `chain`. New inodes count from `first`, `reserve` bytes are
    /// kept free, and other nodes hold `foreign`.
    pub fn begin_epoch(
        &self,
        chain: &[Run],
        first: Ino,
        reserve: u64,
        foreign: impl Iterator<Item = Ino>,
    ) {
        let foreign = foreign.collect();
        let ended = self.replication().begin_epoch(chain);
        let before = self.replication().replace_reserve(reserve);
        {
            let Stores { metadata, space, .. } = &mut *self.engine.stores();
            metadata.begin_epoch(first, foreign);
            space.refund(before);
            space.charge(reserve);
        }
        // As on one node, the death of a writer counts as a close.
        self.engine.at_once(|files, cx| ended.into_iter().for_each(|ino| cx.seal_here(files, ino)));
    }

    /// Applies all that clients have queued, and ends their right to queue more.
    pub async fn quiesce(&self) -> Result<(), Errno> {
        self.duties.time(Awaits::Writes, queued::recall_writers(&self.engine)).await
    }

    /// Puts every close and `fsync` that has returned into the outbox.
    pub async fn catch_up_seals(&self) -> Result<(), Errno> {
        self.duties.time(Awaits::Writes, queued::catch_up_seals(&self.engine)).await
    }

    /// Notified when the outbox gets its first change, and when a chunk is full.
    pub fn news(&self) -> &Event {
        &self.news
    }

    /// Whether [`take_chunk`](Self::take_chunk) would give one.
    pub fn has_chunk(&self, all: bool) -> bool {
        self.replication().outbox().has_chunk(all)
    }

    /// The next chunk of this node's changes: one that is full, or if `all` whatever there is.
    pub fn take_chunk(&self, all: bool) -> Option<Chunk> {
        self.replication().outbox().take(all)
    }

    /// Every node has applied chunks of this weight.
    pub fn acknowledge(&self, weight: u64) {
        if self.replication().outbox().acknowledge(weight) {
            self.engine.progress.notify();
        }
    }

    /// The weight of the changes that some node has yet to apply.
    pub fn lag(&self) -> u64 {
        self.replication().outbox().weight()
    }

    /// Repeats another node's changes, and adds their `fsync`s to `syncs`.
    pub async fn apply(
        &self,
        origin: Run,
        changes: &[(Change<'_>, &[u8])],
        syncs: &mut Syncs,
    ) -> Result<(), Errno> {
        if self.engine.stores().health != Health::Running {
            return Err(Errno::SHUTDOWN);
        }
        self.replication().begin_applying();
        let applied = self.duty(apply::apply(&self.engine, origin, changes, syncs)).await;
        self.replication().end_applying();
        if self.engine.stores().coherence.is_closed() {
            self.engine.progress.notify();
        }
        applied
    }

    /// Makes those durable.
    pub async fn sync(&self, syncs: Syncs) -> Result<(), Errno> {
        self.duty(syncs.run(&self.engine)).await
    }

    /// Makes everything durable.
    pub async fn commit(&self) -> Result<(), Errno> {
        self.duty(journal::commit(&self.engine, false)).await
    }

    /// Durably changes what the superblock says of the cluster.
    pub async fn amend_membership(&self, amend: impl FnOnce(&mut Membership)) -> Result<(), Errno> {
        self.duty(amend_membership(&self.engine, amend)).await
    }

    /// The inodes whose lease this node holds.
    pub fn owned(&self) -> Vec<Ino> {
        self.replication().owned().collect()
    }

    /// How many those are.
    pub fn lease_count(&self) -> usize {
        self.replication().owned().len()
    }

    /// Whether it holds this one.
    pub fn owns(&self, ino: Ino) -> bool {
        self.replication().owns(ino)
    }

    /// The oldest leases, if it holds too many.
    pub fn take_surplus(&self) -> Vec<Ino> {
        self.replication().take_surplus()
    }

    /// No other node holds this lease, and if it is for writing this one now does.
    pub fn take(&self, Want { ino, write }: Want) {
        self.engine.stores().metadata.set_foreign(ino, false);
        if write {
            self.replication().own(ino);
        }
    }

    /// Lets another node have a lease, if that is `still` wanted once clients have let go. Says
    /// whether this node held it, and so may have changes to it in the outbox.
    pub async fn give_up(&self, want: Want, still: impl Fn() -> bool) -> Result<bool, Errno> {
        let give_up = |files: &mut Files<'_>, cx: &mut Context<'_>| {
            if still() { cx.at(self.engine.now()).give_up(files, want) } else { Ok(false) }
        };
        self.duties.time(Awaits::Writes, run(&self.engine, Role::Runtime, give_up)).await
    }
}
