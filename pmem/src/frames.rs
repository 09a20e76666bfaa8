//! Private memory for cached blocks. A read at random from ordinary pages misses the TLB, which
//! costs a fifth of its time, so all but the first frames are in transparent hugepages.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use format::BLOCK;
use memmap2::{Advice, MmapOptions, MmapRaw};

const HUGEPAGE: usize = 2 << 20;

/// A source of frames, which takes memory 2 MiB at a time.
#[derive(Default)]
pub struct Frames {
    /// The latest mapping, the offset of its next frame and the end of its last.
    slab: Option<(Arc<MmapRaw>, usize, usize)>,
}

/// One block of memory.
pub struct Frame {
    slab: Arc<MmapRaw>,
    offset: usize,
}

impl Frames {
    /// A new frame, unless the system has no memory for it.
    pub fn take(&mut self) -> Option<Frame> {
        if self.slab.as_ref().is_none_or(|(_, next, end)| next == end) {
            // The part outside the aligned hugepage is never touched, and so costs nothing.
            let map = MmapRaw::from(MmapOptions::new().len(2 * HUGEPAGE).map_anon().ok()?);
            let start = map.as_ptr().align_offset(HUGEPAGE);
            let advice = if self.slab.is_some() { Advice::HugePage } else { Advice::NoHugePage };
            // Only a hint: kernels without transparent hugepages refuse it.
            let _ = map.advise(advice);
            self.slab = Some((Arc::new(map), start, start + HUGEPAGE));
        }
        let (slab, next, _) = self.slab.as_mut()?;
        Some(Frame { slab: slab.clone(), offset: std::mem::replace(next, *next + BLOCK) })
    }
}

impl Deref for Frame {
    type Target = [u8; BLOCK];

    #[inline]
    fn deref(&self) -> &[u8; BLOCK] {
        // SAFETY: the block lies within the private mapping, and no other frame has it.
        unsafe { &*self.slab.as_ptr().add(self.offset).cast() }
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8; BLOCK] {
        // SAFETY: as for `deref`, and the borrow is exclusive.
        unsafe { &mut *self.slab.as_mut_ptr().add(self.offset).cast() }
    }
}
