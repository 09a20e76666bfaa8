//! Choosing files to read together, and the few, large reads that fetch their pieces.

use std::cmp::Reverse;
use std::ops::Range;
use std::rc::Rc;

use format::{BLOCK_BYTES, Extent};

use super::layouts::{File, Layouts, Role, Source};

/// The longest read. On malloc that is a copy that fits a slice of the reactor and the CPU's cache.
pub const BUFFER_BYTES: usize = 128 << 10;
/// The buffers of one query. One plan may need all but one of them.
pub const BUFFERS: usize = 12;
/// What a file costs beside its bytes, so that a run of empty ones ends too.
pub const PER_FILE: usize = 64;
/// A read takes in this many unwanted blocks rather than end.
const GAP: u64 = 1;

#[derive(Clone)]
pub struct Plan {
    pub files: Range<usize>,
    /// By address. A stored piece lies whole in the last one that does not start after it.
    pub reads: Rc<[Extent]>,
    /// The buffers that the reads take, when each goes into the rest of the last one if it fits.
    pub buffers: usize,
}

impl Plan {
    /// For the `wanted` files from `first` on: one, or as many as fill a buffer. There is no plan if
    /// the first is not wanted, or is so scattered that its reads do not fit the buffers.
    pub fn gather(layouts: &Layouts, first: usize, wanted: impl Fn(&File) -> bool) -> Option<Plan> {
        let mut bytes = 0;
        let picked = layouts.files[first..].iter().take_while(|file| {
            let is_first = bytes == 0;
            bytes = file.len.saturating_add(bytes + PER_FILE as u64);
            (is_first || bytes <= BUFFER_BYTES as u64) && file.role == Role::Scan && wanted(file)
        });
        let counts = std::iter::successors(Some(picked.count()), |count| Some(count / 2));
        let counts = counts.take_while(|&count| count > 0);
        counts.map(|count| Plan::new(layouts, first..first + count)).find(Plan::fits)
    }

    /// For some `files`, which are not none.
    pub fn new(layouts: &Layouts, files: Range<usize>) -> Plan {
        let (first, last) = (&layouts.files[files.start], &layouts.files[files.end - 1]);
        let pieces = layouts.pieces[first.pieces.start as usize..last.pieces.end as usize].iter();
        let stored = pieces.filter_map(|piece| match piece.source {
            Source::Stored(pointer) => Some(pointer.extent()),
            Source::Sent(..) => None,
        });
        // The packed last blocks of neighbouring files lie together, apart from their other blocks.
        let mut reads: Vec<Extent> = stored.collect();
        reads.sort_by_key(|extent| (extent.start, Reverse(extent.blocks)));
        reads.dedup_by(|next, run| grow(*run, *next).map(|grown| *run = grown).is_some());
        let (mut buffers, mut rest) = (0, 0);
        for len in reads.iter().map(|read| read.bytes() as usize) {
            if len > rest {
                (buffers, rest) = (buffers + 1, BUFFER_BYTES);
            }
            rest -= len;
        }
        Plan { files, reads: reads.into(), buffers }
    }

    /// Whether a query has enough buffers for it.
    pub fn fits(&self) -> bool {
        self.buffers < BUFFERS
    }

    pub fn weight(&self) -> usize {
        size_of::<Plan>() + size_of_val(&*self.reads)
    }
}

/// `run` with `extent` in it, if one read can fetch both.
fn grow(run: Extent, extent: Extent) -> Option<Extent> {
    let offset = extent.start.0.checked_sub(run.start.0).filter(|&at| at <= run.blocks + GAP)?;
    let blocks = run.blocks.max(offset + extent.blocks);
    (blocks * BLOCK_BYTES <= BUFFER_BYTES as u64).then_some(Extent { start: run.start, blocks })
}
