//! Copying so that a crash tears no aligned word.
#![allow(unsafe_code)]

/// Copies `bytes` with one store for each aligned word, which `memcpy` does not promise.
///
/// # Safety
/// `to` is valid for writes of that length, and no reference covers it.
#[inline]
pub(crate) unsafe fn copy_words(to: *mut u8, bytes: &[u8]) {
    let mut done = 0;
    while done < bytes.len() {
        // SAFETY: each store is within the caller's range, and aligned for its type.
        unsafe {
            let to = to.add(done);
            if let Some(word) = bytes[done..].first_chunk().filter(|_| to.addr().is_multiple_of(8))
            {
                to.cast::<u64>().write_volatile(u64::from_ne_bytes(*word));
                done += 8;
            } else {
                to.write_volatile(bytes[done]);
                done += 1;
            }
        }
    }
}
