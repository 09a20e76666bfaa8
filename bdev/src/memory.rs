//! Aligned, pre-faulted memory for transfers.
#![allow(unsafe_code)]

use std::io;
use std::ptr::NonNull;
use std::rc::Rc;

use memmap2::{Advice, MmapMut};

use crate::BufMut;

/// The alignment of every read and write: of its offset, its length and its buffers.
pub const ALIGN: usize = 4096;

/// From this size up, memory is mapped, so that it can have transparent hugepages.
const MAPPED: usize = 2 << 20;

/// Allocates `len` zeroed bytes at a multiple of [`ALIGN`].
pub fn allocate(len: usize) -> io::Result<BufMut> {
    if len < MAPPED {
        let mut bytes = vec![0u8; len + ALIGN];
        let skip = bytes.as_ptr().align_offset(ALIGN);
        let start = NonNull::from(&mut bytes[skip..]).cast();
        // SAFETY: the vector is the owner, moving it does not move its bytes, and nothing else
        // refers to it.
        return Ok(unsafe { BufMut::from_raw(start, len, Rc::new(bytes)) });
    }
    let mut map = MmapMut::map_anon(len)?;
    // Only a hint: kernels without transparent hugepages refuse it.
    let _ = map.advise(Advice::HugePage);
    match map.advise(Advice::PopulateWrite) {
        // Kernels before 5.14 do not know this advice.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => map.fill(0),
        result => result?,
    }
    let start = NonNull::from(&mut map[..]).cast();
    // SAFETY: the private mapping is the owner, and nothing else refers to it.
    Ok(unsafe { BufMut::from_raw(start, len, Rc::new(map)) })
}

/// Gives the heap's free pages back to the system, which glibc otherwise does only for those at the
/// end of the heap. It can take milliseconds, so it is for when much has been freed.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions, and touches only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
