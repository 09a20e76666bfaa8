//! What a step of a scrub finds. It passes from the drive through the runtime to the client.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use format::transaction::Ring;
use format::{FileBlock, Ino};

/// Something on the media that is not what was written, or cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Damage {
    /// One of the two copies.
    Superblock(u8),
    /// The copy of the space map that is in force.
    SpaceMap,
    /// A page of the tree, and the inodes that may have had items under it.
    Page(u32, RangeInclusive<Ino>),
    /// Blocks of a file: the first of them, and how many.
    Data(Ino, FileBlock, u64),
    /// A transaction at which a read-only start ended.
    Transaction(Ring, u64),
    /// The file system has failed for this reason, so what is only in its rings was not verified.
    Failed(String),
}

/// The outcome of one step.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrubbed {
    /// The key that the next step starts at, unless this was the last.
    pub next: Option<Vec<u8>>,
    /// The leaves of the tree that were read.
    pub pages: u64,
    /// The footprints of the pieces that were read.
    pub data_bytes: u64,
    /// What is wrong with them.
    pub damage: Vec<Damage>,
}
