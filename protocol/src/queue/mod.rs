//! The protocol between a client and the runtime: a handshake on a Unix socket, and then queues in
//! a region of shared memory. `docs/protocol.md` describes it in prose.
//!
//! The client is untrusted, and may change the region at any moment. So the region holds only atomic
//! words and data, and the runtime copies each command out once and checks the copy. Anything that no
//! correct peer writes is a [`Violation`], which ends that client's session and no other.

mod board;
mod call;
mod command;
mod doorbell;
mod handshake;
mod mount;
pub mod query;
mod ring;
mod signs;
pub mod socket;
pub mod syncs;
mod word;

use std::mem::offset_of;
use std::sync::atomic::AtomicU32;

pub use board::{Board, Grant};
pub use call::{
    Call, DIR_BATCH, Described, Lock, MAX_CALL, Opened, Ticket, decode_body, encode_body,
};
pub use command::{Command, Completion, Descriptor, Span};
pub use doorbell::Doorbell;
pub use handshake::{BadMessage, Message, VERSION};
pub use mount::{Entry, MountCall, Notice, Owner, Purpose, TICKET_PREFIX};
pub use ring::{Posted, Queue, Responder, Submitter};
pub use signs::Signs;
pub use word::Word;

/// The size of a client's region: three hugepages.
pub const REGION_BYTES: usize = 6 << 20;
/// FD-queues in a region.
pub const QUEUES: usize = 15;
/// The doorbell's number for the write log, which follows those of the queues.
pub const LOG: usize = QUEUES;
/// The size of the write log that ends a region.
pub const LOG_BYTES: usize = 2 << 20;
/// Commands that may be outstanding on one queue.
pub const DEPTH: usize = 64;
/// The size of each queue's data window, and so the most that one command moves.
pub const WINDOW_BYTES: usize = 256 << 10;
/// Files and directories that one client may have open.
pub const MAX_DESCRIPTORS: usize = 1 << 16;

/// The start of a region. All zeros is its initial state, and it holds nothing but atomic words.
#[derive(zerocopy::FromBytes)]
#[repr(C)]
pub struct Control {
    /// Calls the runtime to queues that it is not polling.
    pub doorbell: Doorbell<AtomicU32>,
    /// The FD-queues.
    pub queues: [Queue<AtomicU32, DEPTH>; QUEUES],
    /// The leases, and the positions in the write log.
    pub board: Board<AtomicU32>,

    /// News of locks and of the kernel's descriptors.
    pub signs: Signs,
    /// The `fsync`s that the client has answered by itself.
    pub syncs: crate::queue::syncs::Syncs,
}

/// Where in the region the data window of `queue` starts, or the write log for [`LOG`].
pub const fn window_offset(queue: usize) -> usize {
    (queue + 1) * WINDOW_BYTES
}

const _: () = {
    assert!(offset_of!(Control, queues) == 256);
    assert!(size_of::<Queue<AtomicU32, DEPTH>>() == 8448);
    assert!(size_of::<Control>() <= window_offset(0));
    assert!(window_offset(LOG) + LOG_BYTES == REGION_BYTES);
    assert!(offset_of!(Control, board) == 126_976);
    assert!(offset_of!(Control, signs) == 129_024);
    assert!(WINDOW_BYTES.is_multiple_of(format::BLOCK));
    assert!(LOG + 1 < u32::BITS as usize);
};

/// Something in a region that no correct peer writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// A slot is numbered for neither this lap nor the last.
    #[error("a queue slot is out of sequence")]
    Sequence,
    /// The doorbell names a queue that does not exist.
    #[error("the doorbell names an unknown queue")]
    Summons,
    /// A command has an unknown operation, or a field that its operation does not use.
    #[error("a command is malformed")]
    Command,
    /// A command's data does not lie within its window.
    #[error("a command points outside its window")]
    Span,
    /// A call or a reply does not decode.
    #[error("the body of a call is malformed")]
    Body,
    /// The write log cannot be read, holds a malformed entry, or goes past its credit.
    #[error("the write log is malformed or cut short")]
    Log,
}
