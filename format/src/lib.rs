//! Every byte layout that crosses a boundary: the queues between a client and the runtime, the
//! commands between the runtime and the drive, and the media. It does no I/O and imports no other
//! csdfs crate. `docs/format.md` describes the same layouts in prose.
#![forbid(unsafe_code)]

pub mod cluster;
mod codec;
pub mod command;
mod file;
pub mod item;
pub mod latency;
mod layout;
pub mod link;
mod packer;
pub mod page;
mod pointer;
pub mod query;
pub mod queue;
pub mod record;
pub mod redo;
pub mod scrub;
pub mod space_map;
pub mod status;
mod superblock;
pub mod transaction;
mod units;
pub mod write_log;
pub mod xattrs;

pub use codec::{Malformed, checksum};
pub use file::{
    Attrs, Capacity, DirEntry, Kind, Node, Open, Rename, SetAttrs, Size, Stat, Target, Time,
    is_valid_name,
};
pub use layout::{Layout, LayoutError, Sizes};
pub use packer::Packer;
pub use pointer::{Heat, Pointer};
pub use superblock::{Cursor, Superblock, SuperblockError, VERSION};
pub use units::*;
