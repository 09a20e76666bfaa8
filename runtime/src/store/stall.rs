//! What an operation says when it cannot finish.

use format::item::ChunkIndex;
use format::{FileBlock, Ino};
use protocol::cluster::Want;
use rustix::io::Errno;

use super::directory::Name;

/// The result of one try of an operation. A try that stalls has changed no file.
pub type Step<T> = Result<T, Stall>;

/// A client and one of its lease slots.
pub type LeaseSlot = (usize, u8);

/// Why an operation did nothing.
#[derive(Debug)]
pub enum Stall {
    /// It never will.
    Fail(Errno),
    /// It needs something from the drive.
    Miss(Miss),
    /// It has to wait for background work.
    Wait(Shortage),
    /// A client or another node has to give something up.
    Conflict(Conflict),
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

/// A lack of room that background work ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// Work that is under way already will end it.
    Passing,
    /// Only a checkpoint of everything ends it.
    Backlog,
    /// Metadata pages are short, and dead entries of the reverse index may hold some.
    Index,
}

/// What others hold that an operation needs. A write that has been acknowledged meets none.
#[derive(Debug, PartialEq, Eq)]
pub enum Conflict {
    /// A client's exclusive lease is in the way.
    Lease(LeaseSlot),
    /// The room is there, but promised to clients that queue writes.
    Promises,
    /// This node is in no chain.
    NoChain,
    /// This node is in no chain that is long enough to write to.
    FewCopies,
    /// This node lacks these leases of the cluster.
    NodeLeases(Vec<Want>),
}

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

impl From<Shortage> for Stall {
    fn from(shortage: Shortage) -> Stall {
        Stall::Wait(shortage)
    }
}

impl From<Conflict> for Stall {
    fn from(conflict: Conflict) -> Stall {
        Stall::Conflict(conflict)
    }
}
