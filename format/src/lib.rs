//! Every byte layout that outlives a process: the media, the persistent logs and a cluster's record.
//! These layouts are frozen, since what one release stored must open in every later one.
//!
//! The crate does no I/O and imports no other csdfs crate. `docs/format.md` describes the same
//! layouts in prose. What running processes send each other is in the `protocol` crate.
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

pub mod cluster;
mod codec;
mod file;
pub mod item;
mod layout;
mod packer;
pub mod page;
mod pointer;
pub mod record;
pub mod redo;
pub mod space_map;
mod superblock;
pub mod transaction;
mod units;
pub mod write_log;
pub mod xattrs;

pub use codec::{Malformed, Reader, checksum};
pub use file::{
    Attrs, Capacity, DirEntry, Kind, Node, Open, Rename, SetAttrs, Size, Stat, Target, Time,
    is_valid_name,
};
pub use layout::{Layout, LayoutError, Sizes};
pub use packer::Packer;
pub use pointer::{Heat, Pointer};
pub use superblock::{Cursor, Owner, Superblock, SuperblockError, VERSION};
pub use units::*;
