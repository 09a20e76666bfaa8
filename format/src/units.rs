//! Units, as types.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Bytes in a block, of a file or of a device.
pub const BLOCK: usize = 4096;
/// [`BLOCK`], for arithmetic on offsets.
pub const BLOCK_BYTES: u64 = BLOCK as u64;
/// Blocks in a segment of the main area.
pub const SEGMENT_BLOCKS: u64 = 512;
/// Bytes in a segment of the main area.
pub const SEGMENT_BYTES: u64 = SEGMENT_BLOCKS * BLOCK_BYTES;

/// The longest name of a directory entry.
pub const MAX_NAME: usize = 255;
/// The longest path, and the longest target of a symbolic link.
pub const MAX_PATH: usize = 4095;
/// The largest size of a file.
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// Converts a number that the caller has bounded, and panics if it does not fit after all. A number
/// from a client or the media has to be checked first.
#[inline]
#[track_caller]
pub fn narrow<From, To: TryFrom<From>>(number: From) -> To {
    let Ok(narrowed) = To::try_from(number) else { panic!("a number exceeds its bound") };
    narrowed
}

/// The low and the high 32 bits of `word`.
#[inline]
pub fn halves(word: u64) -> [u32; 2] {
    [narrow(word & u64::from(u32::MAX)), narrow(word >> 32)]
}

macro_rules! unit {
    ($(#[$doc:meta])* $name:ident($inner:ty)) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize)]
        pub struct $name(pub $inner);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

unit! {
    /// An inode number.
    Ino(u64)
}
unit! {
    /// The position of a block in its file.
    FileBlock(u64)
}
unit! {
    /// The position of a block on the device.
    DeviceBlock(u64)
}
unit! {
    /// The position of a segment in the main area.
    Segment(u32)
}
unit! {
    /// The position of a transaction in the one order that spans both rings.
    Seq(u64)
}

impl Ino {
    /// The root directory.
    pub const ROOT: Ino = Ino(1);
    /// Above every inode number.
    pub const END: Ino = Ino(1 << 62);
}

impl FileBlock {
    /// Above every block of the largest file.
    pub const END: FileBlock = FileBlock(MAX_FILE_SIZE.div_ceil(BLOCK_BYTES));

    /// The block that holds the byte at `offset`.
    pub fn holding(offset: u64) -> FileBlock {
        FileBlock(offset / BLOCK_BYTES)
    }

    /// The first block that a file of `size` bytes does not reach.
    pub fn past(size: u64) -> FileBlock {
        FileBlock(size.div_ceil(BLOCK_BYTES))
    }

    /// The block `count` further on.
    pub fn plus(self, count: u64) -> FileBlock {
        FileBlock(self.0 + count)
    }
}

impl DeviceBlock {
    /// Above every block of the largest device.
    pub const END: DeviceBlock = DeviceBlock(1 << 39);

    /// The offset of this block's first byte.
    pub fn offset(self) -> u64 {
        self.0 * BLOCK_BYTES
    }

    /// The block `count` further on.
    pub fn plus(self, count: u64) -> DeviceBlock {
        DeviceBlock(self.0 + count)
    }
}

/// Consecutive device blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// The first block.
    pub start: DeviceBlock,
    /// How many there are.
    pub blocks: u64,
}

impl Extent {
    /// The block after the last.
    pub fn end(self) -> DeviceBlock {
        self.start.plus(self.blocks)
    }

    /// The length in bytes.
    pub fn bytes(self) -> u64 {
        self.blocks * BLOCK_BYTES
    }

    /// Whether `block` is one of these.
    pub fn contains(self, block: DeviceBlock) -> bool {
        (self.start..self.end()).contains(&block)
    }

    /// Takes up to `blocks` blocks off the front.
    pub fn take(&mut self, blocks: u64) -> Extent {
        let front = Extent { start: self.start, blocks: blocks.min(self.blocks) };
        *self = Extent { start: front.end(), blocks: self.blocks - front.blocks };
        front
    }
}
