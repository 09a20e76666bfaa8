//! What passes between the runtime and the one client that serves the kernel's mount.
//!
//! The kernel names files by inode number, and has checked permissions before it asks. Each reply
//! that names a file to it counts as a lookup, and the file lasts until those are forgotten.

use serde::{Deserialize, Serialize};

use super::{Descriptor, Ticket};
use format::{Ino, Node, Rename, SetAttrs, xattrs};

/// A name in a directory.
pub type Entry<'a> = (Ino, &'a [u8]);
/// The user and group of a new file.
pub type Owner = (u32, u32);

/// Begins a name in the root that no listing shows, and that ends with a [`Ticket`] in hex.
pub const TICKET_PREFIX: &str = ".csdfs-ticket-";

/// A request of the mount's. The reply is empty unless the variant names one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are those of FUSE's requests")]
pub enum MountCall<'a> {
    /// Makes this client the mount.
    Attach,
    /// Acknowledges the last batch of [`Notice`]s, waits for the next and replies with it. The
    /// first such call says that the mount is up.
    Notices,
    /// Replies with a [`Stat`](format::Stat).
    Lookup {
        #[serde(borrow)]
        entry: Entry<'a>,
    },
    /// Looks up the file of a ticket, for the user who has it open. Replies with a [`Stat`](format::Stat).
    Redeem { ticket: Ticket, uid: u32 },
    /// Replies with the descriptor's [`Ticket`].
    Ticket { file: Descriptor },
    /// Takes back lookups.
    Forget { ino: Ino, count: u64 },
    /// Replies with a [`Stat`](format::Stat), and whether it stays right until a notice.
    Stat { ino: Ino },
    /// Truncates, and then sets attributes. Replies with a [`Stat`](format::Stat).
    SetAttrs { ino: Ino, len: Option<u64>, attrs: SetAttrs, by_path: bool },
    /// Replies with bytes.
    ReadLink { ino: Ino },
    /// Makes a file and looks it up. Replies with a [`Stat`](format::Stat).
    Make { entry: Entry<'a>, node: Node<'a>, owner: Owner },
    /// Gives a file another name and looks it up. Replies with a [`Stat`](format::Stat).
    Link { ino: Ino, entry: Entry<'a> },
    /// `unlink`, or `rmdir`.
    Remove { entry: Entry<'a>, directory: bool },
    /// `renameat2`. The owner is the whiteout's.
    Rename { from: Entry<'a>, to: Entry<'a>, how: Rename, owner: Owner },
    /// Opens a regular file. Replies with [`Opened`](super::Opened).
    Open { ino: Ino, purpose: Purpose },
    /// Replies with the [`DirEntry`](format::DirEntry)s that follow `after`; none at the end.
    ReadDir { dir: Ino, after: &'a [u8] },
    /// `fsync` of a directory.
    SyncDir { dir: Ino },
    /// `getxattr` and its kin. Replies with bytes.
    Xattrs { ino: Ino, request: xattrs::Request<'a> },
    /// The kernel caches this file's pages, until the mount has closed all its descriptors of it.
    Cache { file: Descriptor },
    /// A program has closed one of the kernel's descriptors for this one.
    Flush { file: Descriptor },
    /// In a cluster, sets or tests a lock. Replies with the one that is in the way, if any.
    Lock(crate::cluster::LockRequest),
}

/// What the mount opens a file for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Purpose {
    /// A program's descriptor. Only root's writes leave set-id bits on.
    Program { read: bool, write: bool, by_root: bool },
    /// Writing dirty pages back. That never extends the file, and spares what a client has changed
    /// since the kernel read the page.
    WriteBack,
}

/// Something that the kernel has to let go of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Notice {
    /// A file's attributes.
    Attrs(Ino),
    /// A name in a directory.
    Entry(Ino, Vec<u8>),
    /// The pages of `len` bytes, which are written back first if they are dirty.
    Pages { ino: Ino, offset: u64, len: u64 },
    /// Its idea of a file's length, which is too short.
    Grown(Ino),
    /// The mount: the runtime stops once this client has left.
    Stop,
}
