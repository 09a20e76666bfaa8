//! All that the file system knows, apart from I/O.
//!
//! An operation is a plain function of the state. It either does all of its work, or changes
//! nothing and says what it lacks; the [`Engine`](crate::engine::Engine) gets that and calls it
//! again. So every operation is atomic, and none holds a lock across I/O.

use format::cluster::Membership;
use format::item::ChunkIndex;
use format::redo::Effect;
use format::{FileBlock, Ino, Layout};
use protocol::status::{Checkpoint, Gc, Stalls};
use rustix::io::Errno;

use crate::Config;
use crate::cache::{Cache, Name};
use crate::data::pages::Pages;
use crate::data::stream::Stream;
use crate::log::assemble::Scratch;
use crate::log::changes::Changes;
use crate::log::journal::Rounds;
use crate::log::ledger::Ledger;
use crate::mirror::Mirror;
use crate::query::Seats;
use crate::query::versions::Versions;
use crate::reclaim::Reclaim;
use crate::redo::Redo;
use crate::replica::{self, Lack, Replication};
use crate::sharing::Sharing;
use crate::sharing::lease::Holder;
use crate::space::Space;

pub struct State {
    pub config: Config,
    pub layout: Layout,
    pub cache: Cache,
    pub pages: Pages,
    pub stream: Stream,
    pub changes: Changes,
    pub scratch: Scratch,
    pub rounds: Rounds,
    pub ledger: Ledger,
    pub space: Space,
    pub versions: Versions,
    pub seats: Seats,
    pub reclaim: Reclaim,
    pub sharing: Sharing,
    pub mirror: Mirror,
    /// The directories and symbolic links that the last path went through.
    pub trail: Vec<Ino>,
    pub redo: Option<Redo>,
    /// The file system's id, and the cluster that it belongs to.
    pub identity: (u128, Membership),
    pub replication: Option<Box<Replication>>,
    /// While persistent logs are being replayed, how far that has got.
    pub published: u64,
    pub counters: Counters,
    pub health: Health,
    /// What is running is a command of a client that has died since it began.
    pub caller_has_died: bool,
}

#[derive(Default)]
pub struct Counters {
    pub checkpoint: Checkpoint,
    pub gc: Gc,
    pub stalls: Stalls,
    /// Answers of the drive about what truncations cut off.
    pub truncation_steps: u64,
    /// Clients attached.
    pub clients: u64,
}

#[derive(PartialEq, Eq)]
pub enum Health {
    Running,
    /// It was started to take no changes, and has nothing to write out.
    ReadOnly,
    /// It takes no more changes, and is writing out the last ones.
    Stopping,
    Stopped,
    /// A write or a flush failed. What that lost is unknown, so nothing more may be acknowledged.
    Failed(String),
}

/// Why an operation did nothing.
#[derive(Debug)]
pub enum Stall {
    /// It never will.
    Fail(Errno),
    /// It needs something from the drive.
    Miss(Miss),
    /// It has to wait for background work.
    Wait(Shortage),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Miss {
    Inode(Ino),
    Entry(Ino, Name),
    Chunk(Ino, ChunkIndex),
    Xattrs(Ino),
    /// The contents of one or two blocks.
    Pages(Ino, [Option<FileBlock>; 2]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// One that work already under way will end.
    Passing,
    /// One that only a checkpoint of everything ends.
    Backlog,
    /// One of metadata pages, which dead entries of the reverse index may hold.
    Index,
    /// A lease is in the way.
    Lease(Holder),
    /// The room is there, but promised to clients who queue writes.
    Promises,
    /// One that only the cluster can end.
    Cluster(Lack),
}

pub type Step<T> = Result<T, Stall>;

impl From<Errno> for Stall {
    fn from(errno: Errno) -> Stall {
        Stall::Fail(errno)
    }
}

impl From<Miss> for Stall {
    fn from(miss: Miss) -> Stall {
        Stall::Miss(miss)
    }
}

impl State {
    /// Whether background work has ended for good.
    pub fn is_halted(&self) -> bool {
        matches!(self.health, Health::Stopped | Health::Failed(_))
    }

    /// Whether the drive's tree holds everything.
    pub fn is_settled(&self) -> bool {
        self.changes.is_empty() && self.ledger.is_empty() && self.space.streamed.is_empty()
    }

    /// Adds a result of the running operation to the persistent log, and for the other nodes.
    pub fn note(&mut self, effect: Effect<'_>) {
        if let Some(redo) = &mut self.redo {
            redo.note(effect);
        }
        if self.replication.is_some() {
            replica::note(self, effect);
        }
    }

    pub fn fail(&mut self, cause: String) {
        if !matches!(self.health, Health::Failed(_)) {
            tracing::error!(
                event = "failed",
                "{cause}; the file system takes no more changes until it is restarted"
            );
            self.health = Health::Failed(cause);
            self.sharing.shut();
            // The persistent logs stay as they are now, for the next start.
            self.redo = None;
        }
    }
}
