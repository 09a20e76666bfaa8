//! The program's memory in a read or a write. `None` leaves the call to the kernel.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_void};
use std::slice;

use libc::{c_int, iovec};

use crate::{heap, probe};

/// The kernel cuts a longer transfer short.
const LONGEST: usize = 0x7fff_f000;
/// How much of a buffer is paged in before it is known that the file has that much.
const PIECE: usize = 256 << 10;

pub struct Buffers(Shape);

enum Shape {
    One(iovec),
    Many(*const iovec, c_int),
}

impl Buffers {
    /// # Safety
    /// The memory is the program's, and it has handed it over for this call. It need not be mapped.
    pub unsafe fn one(start: *const c_void, len: usize) -> Buffers {
        Buffers(Shape::One(iovec { iov_base: start.cast_mut(), iov_len: len }))
    }

    /// # Safety
    /// As for [`one`](Self::one).
    pub unsafe fn many(vector: *const iovec, count: c_int) -> Buffers {
        Buffers(Shape::Many(vector, count))
    }

    /// The parts and their total length, which is not zero.
    #[inline]
    fn parts(&self) -> Option<(&[iovec], usize)> {
        let parts = match self.0 {
            Shape::One(ref only) => slice::from_ref(only),
            Shape::Many(vector, count) => {
                let count = (1..=libc::UIO_MAXIOV).contains(&count).then_some(count as usize)?;
                let readable = probe::is_readable(vector.addr(), count * size_of::<iovec>());
                (readable && vector.is_aligned()).then_some(())?;
                // SAFETY: it is mapped, and any bytes are valid.
                unsafe { slice::from_raw_parts(vector, count) }
            }
        };
        let len = parts.iter().try_fold(0usize, |len, part| len.checked_add(part.iov_len))?;
        let longest = if parts.len() == 1 { LONGEST } else { heap::LARGEST };
        (1..=longest).contains(&len).then_some((parts, len))
    }

    /// Gives `write` all the bytes in one piece, so that a vector is as atomic as a buffer.
    #[inline]
    pub fn gather<T>(&self, write: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let bytes = |part: &iovec| {
            // SAFETY: it is mapped, and the program has handed it over.
            probe::is_readable(part.iov_base.addr(), part.iov_len)
                .then(|| unsafe { slice::from_raw_parts(part.iov_base.cast::<u8>(), part.iov_len) })
        };
        match self.parts()? {
            ([only], _) => write(bytes(only)?),
            (parts, len) => {
                let mut joined = Vec::new();
                joined.try_reserve_exact(len).ok()?;
                for part in parts.iter().filter(|part| part.iov_len > 0) {
                    joined.extend_from_slice(bytes(part)?);
                }
                write(&joined)
            }
        }
    }

    /// Fills up to `limit` bytes, until `read` comes up short. That is told how many came before.
    #[inline]
    pub fn scatter(
        &self,
        limit: usize,
        mut read: impl FnMut(&mut [u8], u64) -> Option<usize>,
    ) -> Option<usize> {
        let room = |part: &iovec, skip: usize, len: usize| {
            let start = part.iov_base.cast::<u8>().wrapping_add(skip);
            // SAFETY: it is mapped, and the program has handed it over. One slice exists at a time.
            probe::is_writable(start.addr(), len)
                .then(|| unsafe { slice::from_raw_parts_mut(start, len) })
        };
        let (parts, len) = self.parts()?;
        // The kernel copies the vector first, so a read may overwrite it.
        let vector = parts.as_ptr_range();
        let covers_vector = |part: &iovec| {
            let start = part.iov_base.addr();
            start < vector.end.addr() && vector.start.addr() < start.saturating_add(part.iov_len)
        };
        if matches!(self.0, Shape::Many(..)) && parts.iter().any(covers_vector) {
            return None;
        }
        let (len, mut done) = (len.min(limit), 0);
        if let [only] = parts {
            while done < len {
                let wanted = PIECE.min(len - done);
                let got = read(room(only, done, wanted)?, done as u64)?;
                done += got;
                if got < wanted {
                    break;
                }
            }
            return Some(done);
        }
        let mut joined = Vec::new();
        joined.try_reserve_exact(len).ok()?;
        joined.resize(len, 0);
        let got = read(&mut joined, 0)?;
        for part in parts {
            let len = part.iov_len.min(got - done);
            if len > 0 {
                room(part, 0, len)?.copy_from_slice(&joined[done..][..len]);
                done += len;
            }
        }
        Some(done)
    }
}

/// Stores a call's result where the program asked for it.
///
/// # Safety
/// As for [`Buffers::one`].
pub unsafe fn deliver<T>(to: *mut T, value: T) -> Option<()> {
    // SAFETY: it is mapped, and the program has handed it over.
    probe::is_writable(to.addr(), size_of::<T>()).then(|| unsafe { to.write_unaligned(value) })
}

/// The bytes of a path, unless the kernel would find it too long.
///
/// # Safety
/// As for [`Buffers::one`], and the result is used only within the call.
pub unsafe fn path<'a>(start: *const c_char) -> Option<&'a [u8]> {
    let mut len = 0;
    while len < libc::PATH_MAX as usize {
        let at = start.wrapping_add(len);
        let room = (probe::PAGE - at.addr() % probe::PAGE).min(libc::PATH_MAX as usize - len);
        probe::is_readable(at.addr(), 1).then_some(())?;
        // SAFETY: the rest of that page is mapped, as were those before it.
        unsafe {
            let found = libc::strnlen(at, room);
            len += found;
            if found < room {
                return Some(slice::from_raw_parts(start.cast(), len));
            }
        }
    }
    None
}
