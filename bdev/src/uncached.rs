//! Copying past the processor's caches.

#![allow(unsafe_code)]

/// Copies `parts` end to end into `to`, as a device's DMA would: without first fetching the lines
/// that they replace, and without pushing anything else out of the caches.
#[cfg(target_arch = "x86_64")]
pub fn gather<'a>(mut to: &mut [u8], parts: impl Iterator<Item = &'a [u8]>) {
    use std::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_sfence, _mm_stream_si128};

    const WORD: usize = size_of::<__m128i>();
    for part in parts {
        let to = to.split_off_mut(..part.len()).expect("the parts fit");
        if !(to.as_ptr().addr() | to.len()).is_multiple_of(WORD) {
            to.copy_from_slice(part);
            continue;
        }
        for (to, from) in to.chunks_exact_mut(WORD).zip(part.chunks_exact(WORD)) {
            // SAFETY: both are one word long, `to` is aligned, and nothing touches it before the fence.
            unsafe {
                _mm_stream_si128(to.as_mut_ptr().cast(), _mm_loadu_si128(from.as_ptr().cast()))
            };
        }
    }
    #[allow(unused_unsafe, reason = "older compilers call SFENCE unsafe")]
    // SAFETY: every x86-64 processor has SSE.
    unsafe {
        _mm_sfence()
    }
}

/// Copies `parts` end to end into `to`.
#[cfg(not(target_arch = "x86_64"))]
pub fn gather<'a>(mut to: &mut [u8], parts: impl Iterator<Item = &'a [u8]>) {
    for part in parts {
        to.split_off_mut(..part.len()).expect("the parts fit").copy_from_slice(part);
    }
}
