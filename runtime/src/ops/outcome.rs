//! What operations publish. This type is the runtime's own and may change freely, unlike the
//! [`Effect`]s that are made from it for the persistent log and for other nodes.

use format::item::ChunkIndex;
use format::redo::Effect;
use format::write_log::Entry;
use format::{Ino, Target};

/// One result of an operation, which has been applied to the files already.
#[derive(Clone, Copy)]
pub enum Outcome<'a> {
    /// There is a new, empty inode.
    Created { ino: Ino },
    /// An inode's attributes have changed, or a directory's number of entries.
    Attrs { ino: Ino },
    /// A name that referred to `old` refers to `new`.
    Entry { dir: Ino, name: &'a [u8], old: Option<Target>, new: Option<Target> },
    /// A new symbolic link has its text.
    Link { ino: Ino, text: &'a [u8] },
    /// An inode has these extended attributes, encoded.
    Xattrs { ino: Ino, bytes: &'a [u8] },
    /// An inode has gone with its last name.
    Deleted { ino: Ino },
    /// A file's length has changed.
    Resized { ino: Ino, from: u64, to: u64 },
    /// The slots in `mask` are holes.
    Punched { ino: Ino, index: ChunkIndex, mask: u32 },
    /// A file has new data.
    Written(Written<'a>),
    /// An effect on the namespace from an earlier run or another node has been repeated. If it is on a
    /// name, that referred to `displaced`.
    Repeated { effect: &'a Effect<'a>, displaced: Option<Ino> },
}

/// A write whose data is in pages.
#[derive(Clone, Copy)]
pub struct Written<'a> {
    pub ino: Ino,
    pub offset: u64,
    pub len: usize,
    /// The file is longer than before.
    pub grew: bool,
    /// It carries on from the file's last write.
    pub in_order: bool,
    pub origin: Origin<'a>,
}

/// Where a write comes from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// A caller who waits for it.
    Call,
    /// A caller who stores zeros in a hole, so that no byte reads differently.
    Fill,
    /// The holder of the file's exclusive lease, against its credit.
    Queued(&'a Queued),
    /// Another node, whose caller was told that it was done.
    Peer,
    /// The runtime, which owes it to somebody who was told that it was done.
    Promised,
}

/// An entry of a client's write log.
pub struct Queued {
    pub client: usize,
    pub entry: Entry,
    /// The checksum of the data, if that is a private copy and has been checked.
    pub crc: Option<u32>,
}

impl Origin<'_> {
    /// Whether the write has been acknowledged already, so that it can no longer be refused.
    pub fn is_promised(self) -> bool {
        !matches!(self, Origin::Call | Origin::Fill)
    }
}
