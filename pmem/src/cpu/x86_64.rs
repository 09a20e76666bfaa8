//! The processor's ways of getting stores out of its caches, for x86-64.
#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{
    __cpuid, __cpuid_count, __m128i, __m256i, _MM_HINT_T1, _mm_clflush, _mm_loadu_si128,
    _mm_prefetch, _mm_sfence, _mm_stream_si128, _mm256_loadu_si256, _mm256_stream_si256,
};
use std::sync::LazyLock;

use crate::words::copy_words;

const LINE: usize = 64;
/// A block and its header. The processor follows a longer copy by itself.
const PREFETCHED_LINES: usize = 65;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum WriteBack {
    Clwb,
    Clflushopt,
    Clflush,
}

/// Instructions that this processor has.
#[derive(Clone, Copy, Debug)]
pub struct Cpu {
    write_back: WriteBack,
    avx: bool,
}

/// Starts to fetch the front of `bytes`, which another core has written and this one will copy soon.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    for line in bytes.chunks(LINE).take(PREFETCHED_LINES) {
        #[allow(unused_unsafe, reason = "older compilers call a prefetch unsafe")]
        // SAFETY: a prefetch has no effect but on timing.
        unsafe {
            _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast())
        };
    }
}

/// Those that it has, best first.
fn write_backs() -> impl Iterator<Item = WriteBack> {
    #[allow(unused_unsafe, reason = "older compilers call CPUID unsafe")]
    // SAFETY: every x86-64 processor has CPUID, and leaf 7 is read only if it exists.
    let features = unsafe { if __cpuid(0).eax >= 7 { __cpuid_count(7, 0).ebx } else { 0 } };
    [(24, WriteBack::Clwb), (23, WriteBack::Clflushopt)]
        .into_iter()
        .filter_map(move |(bit, write_back)| (features >> bit & 1 != 0).then_some(write_back))
        .chain([WriteBack::Clflush])
}

impl Cpu {
    /// The best of them.
    pub fn detect() -> Option<Cpu> {
        static BEST: LazyLock<Option<Cpu>> = LazyLock::new(|| {
            Some(Cpu { write_back: write_backs().next()?, avx: is_x86_feature_detected!("avx") })
        });
        *BEST
    }

    /// Copies `bytes` and sends them toward memory: whole cache lines past the cache, and parts of
    /// lines through it.
    ///
    /// # Safety
    /// `to` is valid for writes of that length, and no reference covers it.
    #[inline]
    pub unsafe fn store(self, to: *mut u8, bytes: &[u8]) {
        let (front, rest) = bytes.split_at((to.addr().wrapping_neg() % LINE).min(bytes.len()));
        let (lines, back) = rest.split_at(rest.len() - rest.len() % LINE);
        // SAFETY: the three parts make up the caller's range. `lines` starts at a line unless it is
        // empty, the other two lie within one line each, and `avx` was detected.
        unsafe {
            self.store_in_line(to, front);
            let to = to.add(front.len());
            if self.avx {
                stream_avx(to, lines)
            } else {
                stream_sse2(to, lines)
            }
            self.store_in_line(to.add(lines.len()), back);
        }
    }

    /// # Safety
    /// As for [`store`](Self::store).
    #[inline]
    unsafe fn store_in_line(self, to: *mut u8, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        // SAFETY: the range is valid, and the instruction was detected. The assembly counts as
        // touching memory, so the compiler keeps it after the copy.
        unsafe {
            copy_words(to, bytes);
            match self.write_back {
                WriteBack::Clwb => asm!("clwb [{}]", in(reg) to, options(nostack, preserves_flags)),
                WriteBack::Clflushopt => {
                    asm!("clflushopt [{}]", in(reg) to, options(nostack, preserves_flags))
                }
                WriteBack::Clflush => _mm_clflush(to),
            }
        }
    }

    /// Waits for this thread's [`store`](Self::store)s to reach the memory controller.
    #[inline]
    pub fn fence(self) {
        #[allow(unused_unsafe, reason = "older compilers call SFENCE unsafe")]
        // SAFETY: every x86-64 processor has SSE.
        unsafe {
            _mm_sfence()
        }
    }
}

/// # Safety
/// `to` is aligned to a line and valid for `lines`, and the processor has AVX.
#[target_feature(enable = "avx")]
unsafe fn stream_avx(to: *mut u8, lines: &[u8]) {
    for (index, from) in lines.chunks_exact(size_of::<__m256i>()).enumerate() {
        // SAFETY: the load is of `from`, and the store is aligned and within the caller's range.
        unsafe {
            let value = _mm256_loadu_si256(from.as_ptr().cast());
            _mm256_stream_si256(to.cast::<__m256i>().add(index), value);
        }
    }
}

/// # Safety
/// `to` is aligned to a line and valid for `lines`.
unsafe fn stream_sse2(to: *mut u8, lines: &[u8]) {
    for (index, from) in lines.chunks_exact(size_of::<__m128i>()).enumerate() {
        // SAFETY: the load is of `from`, and the store is aligned and within the caller's range.
        unsafe {
            let value = _mm_loadu_si128(from.as_ptr().cast());
            _mm_stream_si128(to.cast::<__m128i>().add(index), value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[repr(align(64))]
    struct Lines([u8; 6 * LINE]);

    #[test]
    fn every_instruction_set_copies_exactly_its_bytes_at_any_alignment() {
        let source: Vec<u8> = (1..=255).collect();
        let widths = [false, is_x86_feature_detected!("avx")];
        for cpu in write_backs().flat_map(|write_back| widths.map(|avx| Cpu { write_back, avx })) {
            for (at, len) in (0..=LINE).flat_map(|at| (0..200).map(move |len| (at, len))) {
                let (mut lines, mut expected) = (Lines([0; _]), [0; 6 * LINE]);
                // SAFETY: the range lies within `lines`.
                unsafe { cpu.store(lines.0.as_mut_ptr().add(at), &source[1..][..len]) };
                cpu.fence();
                expected[at..][..len].copy_from_slice(&source[1..][..len]);
                assert_eq!(lines.0, expected, "{cpu:?}: {len} bytes at {at}");
            }
        }
    }
}
