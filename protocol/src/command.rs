//! The drive's vendor commands.
//!
//! A transport cannot move data both ways in one command, so a call is one or more [`SEND`]s with
//! the request, and then one or more [`FETCH`]es of the reply. Dword 12 numbers the call, and dword
//! 13 is the offset of the part. Any of these commands may be repeated. Messages are encoded with
//! postcard, and padded with zeros to whole dwords.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::status::ReadFaults;
use format::cluster::Membership;
use format::space_map::Usage;
use format::transaction::Place;
use format::{Extent, FileBlock, Ino, Layout, Malformed, Pointer, Segment};

/// Sends part of a request. The last part runs it, and completes with the length of the reply.
pub const SEND: u8 = 0x81;
/// Fetches part of a reply.
pub const FETCH: u8 = 0x82;
/// Set in dword 13 of the last [`SEND`].
pub const LAST: u32 = 1 << 31;
/// The calls that may be open at once. A call takes the slot of its number modulo this.
pub const SLOTS: u32 = 32;
/// The longest request.
pub const MAX_REQUEST: usize = 16 << 20;
/// The most pieces in a [`Request::Keep`].
pub const MAX_KEPT: usize = 1024;

/// One block of one file, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Piece {
    /// The file.
    pub ino: Ino,
    /// The block.
    pub block: FileBlock,
    /// Its place.
    pub pointer: Pointer,
}

/// A piece that has been copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The piece, at its old place.
    pub piece: Piece,
    /// The new place.
    pub to: Pointer,
}

/// Extents for each [`Heat`](format::Heat), none of which spans two segments.
pub type Grant = [Vec<Extent>; 3];

/// What an update does about something that it cannot read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnDamage {
    /// It ends with [`Refusal::Unread`], and can be asked for again.
    #[default]
    Postpone,
    /// If the media prove to be at fault, it goes on without that piece or page.
    GiveUp,
}

/// What the runtime asks of the drive, which answers with a [`Reply`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Loads the file system and finds its backlog. Gives [`Opened`].
    Open,
    /// Reads the committed tree from `from` up to `to`. Gives [`Scanned`].
    Scan {
        /// The lowest key.
        from: Vec<u8>,
        /// The key above the highest.
        to: Vec<u8>,
        /// The most items to give.
        limit: u32,
    },
    /// Applies as many of the next transactions as fit the drive's memory, and commits. Gives
    /// [`Checkpointed`].
    Checkpoint {
        /// Durable transactions, in order.
        batch: Vec<Place>,
        /// Room for all of their data.
        grant: Grant,
        /// Whether to replay only what survives the batch.
        coalesce: bool,
        /// What to do about damage.
        on_damage: OnDamage,
    },
    /// Deletes the orphans and empties the rings. Gives [`Committed`].
    Begin {
        /// The new epoch. 0 marks a clean stop.
        epoch: u64,
        /// Names the persistent logs that the device needs from now on, or is 0.
        logs: u64,
        /// What to do about damage.
        on_damage: OnDamage,
    },
    /// Gives the live [`Piece`]s of a segment, in the order of their addresses.
    Survey(Segment),
    /// Moves pieces of a segment. Gives the new address of each, in the order of [`Convoy::plan`].
    /// The tree does not change yet.
    Migrate {
        /// The victim.
        segment: Segment,
        /// What is valid in it, by heat.
        convoys: Vec<Convoy>,
        /// The host has copied the data, and the drive only takes note.
        copied: bool,
        /// What to do about damage.
        on_damage: OnDamage,
    },
    /// Points the tree at what was migrated from these segments, and commits. A block that has
    /// changed since the survey keeps its new pointer. Gives [`Committed`].
    Remap(Vec<Segment>, OnDamage),
    /// Copies pieces that only a query needs, from anywhere, as [`Convoy::plan`] lays them out. The
    /// tree never learns of the copies. Gives nothing.
    Keep(Convoy),
    /// Takes a query one step further. Gives [`Progress`](crate::query::Progress).
    Query(Box<crate::query::Step>),
    /// Reads some of the committed tree and its data from the media, from this key on. No update may
    /// run meanwhile. Gives [`Scrubbed`](crate::scrub::Scrubbed).
    Scrub(Vec<u8>),
    /// As `Scan`, but leaves out what damaged pages held. No update may run meanwhile.
    Salvage {
        /// The lowest key.
        from: Vec<u8>,
        /// The key above the highest.
        to: Vec<u8>,
        /// The most items to give.
        limit: u32,
    },
    /// Sets the membership, and commits. Gives [`Committed`].
    Enrol(Membership),
}

/// The drive's answer to any request.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply<T> {
    /// The drive's reads that have gone wrong since its last reply.
    pub read_faults: ReadFaults,
    /// What the request gives.
    pub result: Result<T, Refusal>,
}

/// Why the drive did not do as asked, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// A read has outlasted its retries. No harm is done, and the request may be made again.
    #[error("{cause}")]
    Unread {
        /// What could not be read, and why.
        cause: String,
        /// Other reads go wrong too, so the fault is not in the media.
        outage: bool,
        /// The drive has restarted, and its last run may have committed the same request. That has
        /// to be repeated as it is, with the same grant.
        may_be_done: bool,
    },
    /// A [`Request::Remap`] names a segment that this run of the drive has not migrated.
    #[error("a segment was not migrated")]
    NotMigrated,
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}

/// The reply to [`Request::Open`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    /// The file system's id.
    pub id: u128,
    /// The regions.
    pub layout: Layout,
    /// The use of every section that is not empty. Each `end` allows for the backlog too.
    pub usage: Usage,
    /// The transactions to recover, in order, each with the blocks of room that its data needs.
    pub backlog: Vec<(Place, u64)>,
    /// The segments that the backlog points into.
    pub streamed: Vec<Segment>,
    /// Names the persistent logs that hold later changes, or is 0.
    pub logs: u64,
    /// The cluster that the file system belongs to, if any.
    pub membership: Membership,
}

/// The reply to [`Request::Scan`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scanned {
    /// Keys and values, in order.
    pub items: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether the range may hold more.
    pub more: bool,
}

/// How large the metadata tree is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TreeSize {
    /// Pages in use.
    pub pages: u64,
    /// Levels, the leaves included.
    pub height: u8,
}

/// The state after a commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Committed {
    /// The sections whose use has changed since the last reply.
    pub usage: Usage,
    /// The size of the tree.
    pub tree: TreeSize,
    /// Above every inode number in the tree.
    pub next_ino: Ino,
    /// The position in the runtime's persistent log up to which the tree holds its changes.
    pub published: u64,
}

/// What a checkpoint was given, and what was left after coalescing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Work {
    /// File blocks.
    pub blocks: u64,
    /// Inode updates.
    pub inodes: u64,
}

/// The reply to [`Request::Checkpoint`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpointed {
    /// How many transactions of the batch were applied: at least one.
    pub applied: u32,
    /// The pieces that left the rings.
    pub moves: Vec<Move>,
    /// What is left of the grant.
    pub unused: Grant,
    /// The work in those transactions.
    pub raw: Work,
    /// The work done.
    pub replayed: Work,
    /// The inodes of which some changes were dropped, because their metadata is damaged.
    pub incomplete: Vec<Ino>,
    /// The new state.
    pub committed: Committed,
}

/// Pieces that move to the same head.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Convoy {
    /// The pieces, with their owners.
    pub pieces: Vec<Piece>,
    /// Where to put them.
    pub grant: Vec<Extent>,
}

impl Convoy {
    /// Lays the pieces out, if they fit, and also gives what is left of the grant. Host and drive
    /// both do it this way.
    pub fn plan(&self) -> Option<(Vec<Move>, Vec<Extent>)> {
        let (mut packer, mut moves) = (format::Packer::new(self.grant.clone()), Vec::new());
        for packed in [false, true] {
            for &piece in self.pieces.iter().filter(|piece| piece.pointer.is_packed() == packed) {
                moves
                    .push(Move { piece, to: piece.pointer.at(packer.place(piece.pointer.len())?) });
            }
        }
        Some((moves, packer.unused()))
    }
}

/// Encodes a request or a reply.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = postcard::to_stdvec(message).expect("every message can be encoded");
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Decodes a request or a reply.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    postcard::from_bytes(bytes).map_err(|_| Malformed("drive message"))
}
