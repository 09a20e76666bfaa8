//! What C passes in. NULL where something is needed gives `EFAULT`.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::{io, slice};

use crate::outcome::errno;

/// A C string. Only a caller in C can make one, and vouches for it.
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub fn optional(&self) -> Option<&OsStr> {
        // SAFETY: the caller's promise.
        (!self.0.is_null()).then(|| OsStr::from_bytes(unsafe { CStr::from_ptr(self.0) }.to_bytes()))
    }

    pub fn get(&self) -> io::Result<&OsStr> {
        needed(self.optional())
    }
}

/// A client or a file locks for itself, so C has no reason to see its pointer as constant.
pub type ClientPtr<'a> = Option<&'a libfs::Client>;
pub type FilePtr<'a> = Option<&'a libfs::File>;

pub fn needed<T>(argument: Option<T>) -> io::Result<T> {
    argument.ok_or_else(|| errno(libc::EFAULT))
}

/// The start of `len` values, which the caller in C vouches for as it does for a [`Text`].
#[repr(transparent)]
pub struct Source<T>(*const T);

pub type Bytes = Source<u8>;
pub type Floats = Source<f32>;

/// The start of room for `len` bytes, likewise.
#[repr(transparent)]
pub struct Sink(*mut c_void);

fn check<T>(start: *const T, len: usize) -> io::Result<()> {
    let fits = len <= isize::MAX as usize / size_of::<T>();
    needed((fits && !start.is_null() && start.is_aligned()).then_some(()))
}

impl<T> Source<T> {
    pub fn get(&self, len: usize) -> io::Result<&[T]> {
        if len == 0 {
            return Ok(&[]);
        }
        // SAFETY: the caller's promise.
        check(self.0, len).map(|()| unsafe { slice::from_raw_parts(self.0, len) })
    }
}

impl Sink {
    pub fn get(&mut self, len: usize) -> io::Result<&mut [u8]> {
        if len == 0 {
            return Ok(&mut []);
        }
        let start = self.0.cast::<u8>();
        // SAFETY: the caller's promise. libfs only writes the bytes.
        check(start, len).map(|()| unsafe { slice::from_raw_parts_mut(start, len) })
    }

    /// Gives the length of `value`, and copies it unless `len` is 0.
    pub fn offer(&mut self, len: usize, value: &[u8]) -> io::Result<usize> {
        if len > 0 {
            let room = self.get(len)?.get_mut(..value.len()).ok_or_else(|| errno(libc::ERANGE))?;
            room.copy_from_slice(value);
        }
        Ok(value.len())
    }
}
