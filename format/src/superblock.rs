//! The superblock, which stands twice: in blocks 0 and 1.

use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::cluster::{Epoch, LastEpochs, MAX_NODES, Membership, NAME_BYTES};
use crate::page::PageRef;
use crate::transaction::Ring;
use crate::{BLOCK, DeviceBlock, Extent, Ino, Layout, checksum};

/// The version of the format that this code writes.
pub const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"csdfs\0sb";

/// One run of a runtime. The default is nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Owner {
    /// Something that only one live runtime can hold, so that its next holder need not wait.
    pub seat: u64,
    /// A random number.
    pub run: u64,
}

/// The first transaction of a ring that no checkpoint has applied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// Its index among the ring's transactions in this epoch.
    pub index: u64,
    /// Blocks from the start of the ring to the end of the one before it.
    pub position: u64,
}

/// The root of everything on a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Tells this file system from every other.
    pub id: u128,
    /// Counts commits. Of two valid copies, the higher is the truth.
    pub generation: u64,
    /// The regions.
    pub layout: Layout,
    /// A secret that marks the transactions of one run of the runtime. 0 after a clean stop.
    pub epoch: u64,
    /// Where the backlog starts, by [`Ring`].
    pub cursors: [Cursor; 2],
    /// The root of the metadata tree.
    pub root: PageRef,
    /// Above every inode number in the tree.
    pub next_ino: Ino,
    /// The checksum of this generation's space map.
    pub space_map_crc: u32,
    /// Names the persistent logs that hold later changes than the device does. 0 if there are none.
    pub logs: u64,
    /// The position in the runtime's persistent log up to which the tree holds its changes.
    pub published: u64,
    /// The runtime that had the drive last, if that was across a link.
    pub owner: Owner,
    /// Features of a later release, without which the device may be read but not written.
    pub write_features: u64,
    /// The cluster that it belongs to, if any.
    pub membership: Membership,
}

/// Why a block is not a usable superblock, from the least telling reason to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum SuperblockError {
    /// It lacks the magic number.
    #[error("the device holds no csdfs file system; `csdfs mkfs` makes one")]
    NotCsdfs,
    /// Its checksum or a field is wrong.
    #[error("both superblocks are damaged; restore the device from a backup")]
    Damaged,
    /// A later release wrote it.
    #[error(
        "the device has format version {0}, which is newer than this csdfs ({VERSION}); \
         upgrade csdfs"
    )]
    Newer(u32),
    /// A later release gave it features without which it cannot be read.
    #[error("the device uses features ({0:#x}) that are newer than this csdfs; upgrade csdfs")]
    Unreadable(u64),
    /// A later release gave it features without which it cannot be written.
    #[error(
        "the device uses features ({0:#x}) that are newer than this csdfs, which can only read it; \
         upgrade csdfs, or serve it with --read-only"
    )]
    Unwritable(u64),
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Raw {
    // These three fields keep their places in every version.
    magic: [u8; 8],
    crc: U32,
    version: U32,
    id: U128,
    generation: U64,
    regions: [[U64; 2]; 5],
    section_segments: U32,
    space_map_crc: U32,
    epoch: U64,
    cursors: [[U64; 2]; 2],
    root: [U32; 2],
    next_ino: U64,
    logs: U64,
    published: U64,
    owner: [U64; 2],
    // This release knows no feature of either kind.
    read_features: U64,
    write_features: U64,
    membership: RawMembership,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawMembership {
    cluster: U64,
    copy: U64,
    // The first release ignores the fields from here on, and writes zeros there.
    written: [U64; 2],
    seen: [U64; 2],
    flags: U64,
    chain: [[u8; NAME_BYTES]; MAX_NODES],
}

impl RawMembership {
    const WAS_LEFT_OUT: u64 = 1;
    const HAD_FOUND_FLAG: u64 = 2;

    fn encode(Membership { cluster, copy, epochs, had_found_flag }: Membership) -> RawMembership {
        let [written, seen] =
            [epochs.written, epochs.seen].map(|it| [it.number.into(), it.id.into()]);
        let flags = (u64::from(epochs.was_left_out) * Self::WAS_LEFT_OUT)
            | (u64::from(had_found_flag) * Self::HAD_FOUND_FLAG);
        RawMembership {
            cluster: cluster.into(),
            copy: copy.into(),
            written,
            seen,
            flags: flags.into(),
            chain: epochs.chain,
        }
    }

    fn decode(&self) -> Membership {
        let (cluster, copy) = (self.cluster.get(), self.copy.get());
        if cluster == 0 {
            return Membership { copy, ..Membership::default() };
        }
        let [written, seen] = [self.written, self.seen]
            .map(|[number, id]| Epoch { number: number.get(), id: id.get() });
        let has = |flag: u64| self.flags.get() & flag != 0;
        let epochs =
            LastEpochs { written, seen, was_left_out: has(Self::WAS_LEFT_OUT), chain: self.chain };
        Membership { cluster, copy, epochs, had_found_flag: has(Self::HAD_FOUND_FLAG) }
    }
}

// It fits one sector, and the rest of its block is zero, so a write of it cannot tear.
const _: () = assert!(size_of::<Raw>() == 480);
/// The checksum covers the block from here on.
const CHECKED_FROM: usize = 12;

impl Superblock {
    /// Where the backlog of `ring` starts.
    pub fn cursor(&self, ring: Ring) -> Cursor {
        self.cursors[ring as usize]
    }

    /// Fills one block.
    pub fn encode(&self, block: &mut [u8]) {
        let Layout { staging, journal, metadata, space_maps, main, section_segments } = self.layout;
        let raw = Raw {
            magic: MAGIC,
            crc: 0.into(),
            version: VERSION.into(),
            id: self.id.into(),
            generation: self.generation.into(),
            regions: [staging, journal, metadata, space_maps, main]
                .map(|region| [region.start.0.into(), region.blocks.into()]),
            section_segments: section_segments.into(),
            space_map_crc: self.space_map_crc.into(),
            epoch: self.epoch.into(),
            cursors: self.cursors.map(|cursor| [cursor.index.into(), cursor.position.into()]),
            root: [self.root.page.into(), self.root.crc.into()],
            next_ino: self.next_ino.0.into(),
            logs: self.logs.into(),
            published: self.published.into(),
            owner: [self.owner.seat.into(), self.owner.run.into()],
            read_features: 0.into(),
            write_features: self.write_features.into(),
            membership: RawMembership::encode(self.membership),
        };
        let block = &mut block[..BLOCK];
        block.fill(0);
        block[..size_of::<Raw>()].copy_from_slice(raw.as_bytes());
        let crc = checksum(&block[CHECKED_FROM..]);
        block[MAGIC.len()..CHECKED_FROM].copy_from_slice(&crc.to_le_bytes());
    }

    /// Decodes one copy.
    pub fn decode(block: &[u8]) -> Result<Superblock, SuperblockError> {
        let block = block.get(..BLOCK).ok_or(SuperblockError::NotCsdfs)?;
        let (raw, _) = Raw::ref_from_prefix(block).map_err(|_| SuperblockError::NotCsdfs)?;
        if raw.magic != MAGIC {
            return Err(SuperblockError::NotCsdfs);
        }
        if raw.crc != checksum(&block[CHECKED_FROM..]) {
            return Err(SuperblockError::Damaged);
        }
        if raw.version > VERSION {
            return Err(SuperblockError::Newer(raw.version.get()));
        }
        if raw.read_features != 0 {
            return Err(SuperblockError::Unreadable(raw.read_features.get()));
        }
        let [staging, journal, metadata, space_maps, main] =
            (raw.regions).map(|[start, blocks]| Extent {
                start: DeviceBlock(start.get()),
                blocks: blocks.get(),
            });
        let section_segments = raw.section_segments.get();
        let superblock = Superblock {
            id: raw.id.get(),
            generation: raw.generation.get(),
            layout: Layout { staging, journal, metadata, space_maps, main, section_segments },
            epoch: raw.epoch.get(),
            cursors: (raw.cursors)
                .map(|[index, position]| Cursor { index: index.get(), position: position.get() }),
            root: PageRef { page: raw.root[0].get(), crc: raw.root[1].get() },
            next_ino: Ino(raw.next_ino.get()),
            space_map_crc: raw.space_map_crc.get(),
            logs: raw.logs.get(),
            published: raw.published.get(),
            owner: Owner { seat: raw.owner[0].get(), run: raw.owner[1].get() },
            write_features: raw.write_features.get(),
            membership: raw.membership.decode(),
        };
        let valid = raw.version == VERSION && superblock.is_valid();
        valid.then_some(superblock).ok_or(SuperblockError::Damaged)
    }

    /// Refuses a device that this release would harm by writing to it.
    pub fn check_writable(&self) -> Result<(), SuperblockError> {
        match self.write_features {
            0 => Ok(()),
            unknown => Err(SuperblockError::Unwritable(unknown)),
        }
    }

    fn is_valid(&self) -> bool {
        let countable = |count: u64| count < 1 << 62;
        self.layout.is_valid()
            && countable(self.generation)
            && (Ino(Ino::ROOT.0 + 1)..=Ino::END).contains(&self.next_ino)
            && Ring::ALL.into_iter().all(|ring| {
                let cursor = self.cursor(ring);
                countable(cursor.index) && cursor.position <= self.layout.ring(ring).blocks
            })
    }

    /// Picks the truth from the two decoded copies.
    pub fn choose(
        copies: [Result<Superblock, SuperblockError>; 2],
    ) -> Result<Superblock, SuperblockError> {
        use SuperblockError::{Newer, Unreadable};
        match copies {
            [Err(newer @ (Newer(_) | Unreadable(_))), _]
            | [_, Err(newer @ (Newer(_) | Unreadable(_)))] => Err(newer),
            [Ok(a), Ok(b)] => Ok(if a.generation >= b.generation { a } else { b }),
            [Ok(only), Err(_)] | [Err(_), Ok(only)] => Ok(only),
            [Err(a), Err(b)] => Err(a.max(b)),
        }
    }
}
