//! Faults put in on purpose, to show that the checks can fail.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Info, Io};
use format::{BLOCK_BYTES, Layout};
use runtime::Fence;

use crate::region::Region;

/// A way to break the file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Plant {
    /// No flush after a staged transaction.
    NoStagingFlush,
    /// No flush after a journal transaction.
    NoJournalFlush,
    /// No flush between streamed data and the transaction that points at it.
    NoStreamFlush,
    /// No flush between a commit's pages and its superblock.
    NoTreeFlush,
    /// No flush after a commit's superblock.
    NoSuperblockFlush,
    /// No flush of what a killed runtime left in the cache, before recovery builds on it.
    NoRecoveryFlush,
    /// Recovery goes past a staged transaction that is not whole.
    SkipUnready,
    /// A checkpoint or a collection copies a piece that has failed its checksum.
    SkipReread,
    /// No fence after an entry of a client's log.
    NoClientFence,
    /// No fence after the label of the runtime's log.
    NoLabelFence,
    /// No fence after a change in the runtime's log.
    NoChangeFence,
    /// No fence after the first words of a row.
    NoRowFence,
    /// No fence after the first word of a lease.
    NoLeasedFileFence,
    /// No fence after the second word of a lease.
    NoLeaseFence,
    /// No fence after the references under a lease that ends.
    NoReferencesFence,
    /// No fence after the end of a lease.
    NoLeaseEndFence,
    /// No fence after the references that a row's start passes.
    NoProgressFence,
    /// No fence after what a journal round lets go.
    NoRoundFence,
}

impl Plant {
    pub(crate) fn fence(self) -> Option<Fence> {
        Some(match self {
            Plant::NoLabelFence => Fence::Label,
            Plant::NoChangeFence => Fence::Change,
            Plant::NoRowFence => Fence::Row,
            Plant::NoLeasedFileFence => Fence::LeasedFile,
            Plant::NoLeaseFence => Fence::Lease,
            Plant::NoReferencesFence => Fence::References,
            Plant::NoLeaseEndFence => Fence::LeaseEnd,
            Plant::NoProgressFence => Fence::Progress,
            Plant::NoRoundFence => Fence::Round,
            _ => return None,
        })
    }

    pub(crate) fn apply(plant: Option<Plant>, layout: Layout, base: Rc<dyn Bdev>) -> Rc<dyn Bdev> {
        let Some(plant) = plant else { return base };
        let (written, committed) = Default::default();
        Rc::new(Unflushed { base, plant, layout, written, committed })
    }
}

/// Swallows one kind of flush, which it knows by what was written since the one before.
struct Unflushed {
    base: Rc<dyn Bdev>,
    plant: Plant,
    layout: Layout,
    written: RefCell<BTreeSet<Region>>,
    /// A commit has begun, so the drive is past opening the device.
    committed: Cell<bool>,
}

impl Bdev for Unflushed {
    fn info(&self) -> Info {
        self.base.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.base.read(offset, into)
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.written.borrow_mut().insert(Region::of(&self.layout, offset / BLOCK_BYTES));
        self.base.write(offset, parts)
    }

    fn flush(&self) -> Io<()> {
        let written = self.written.take();
        let only = |region| written.iter().eq([&region]);
        let commits = written.contains(&Region::SpaceMap);
        self.committed.set(self.committed.get() || commits);
        let swallowed = match self.plant {
            Plant::NoStagingFlush => only(Region::Staging),
            Plant::NoJournalFlush => only(Region::Journal),
            Plant::NoStreamFlush => only(Region::Main),
            Plant::NoTreeFlush => commits,
            Plant::NoSuperblockFlush => only(Region::Superblock) && self.committed.get(),
            Plant::NoRecoveryFlush => !self.committed.get(),
            _ => false,
        };
        if swallowed { Io::ready(Ok(())) } else { self.base.flush() }
    }
}
