//! Reads, writes and syncs.

use std::ffi::c_void;

use libc::{c_int, iovec, off_t};

use crate::adopted::{Adopted, Outcome};
use crate::buffers::Buffers;
use crate::errno;
use crate::hints::Hint;
use crate::session::Session;

unsafe extern "C-unwind" {
    fn pthread_testcancel();
}

#[inline]
fn attempt(fd: c_int, work: impl FnOnce(&Adopted) -> Outcome) -> Option<isize> {
    let session = Session::current()?;
    if !session.note_use(fd) {
        session.vacate(fd..=fd);
        return None;
    }
    // SAFETY: these calls are cancellation points, and no frame up to the caller has a destructor.
    unsafe { pthread_testcancel() };
    session.serve(fd, work).map(errno::returned)
}

/// Where a transfer starts.
#[derive(Clone, Copy)]
enum Start {
    Current,
    At(off_t),
    /// The call has something that only the kernel handles.
    Unusual,
}

impl Start {
    fn of_v2(offset: off_t, flags: c_int) -> Start {
        match (offset, flags) {
            (-1, 0) => Start::Current,
            (_, 0) => Start::At(offset),
            _ => Start::Unusual,
        }
    }

    /// libc ends a program that overruns its buffer.
    fn fortified(self, len: usize, room: usize) -> Start {
        if len <= room { self } else { Start::Unusual }
    }

    fn offset(self) -> Option<Option<u64>> {
        match self {
            Start::Current => Some(None),
            Start::At(offset) => offset.try_into().ok().map(Some),
            Start::Unusual => None,
        }
    }
}

#[inline]
fn input(fd: c_int, into: Buffers, start: Start, next: impl FnOnce() -> isize) -> isize {
    attempt(fd, |file| file.read(&into, start.offset()?)).unwrap_or_else(next)
}

#[inline]
fn output(fd: c_int, from: Buffers, start: Start, next: impl FnOnce() -> isize) -> isize {
    attempt(fd, |file| file.write(&from, start.offset()?)).unwrap_or_else(|| {
        // After an append the kernel sets the offset from its own idea of the length.
        let foreign =
            |session: &&Session| matches!(session.descriptors().hint(fd), Hint::Foreign(_));
        let session = Session::current().filter(|session| !foreign(session));
        if let Some(kernel_fd) = session.and_then(|session| session.mount().file(fd))
            && (matches!(start, Start::Unusual) || kernel_fd.appends())
        {
            kernel_fd.refresh();
        }
        next()
    })
}

fn one(start: *const c_void, len: usize) -> Buffers {
    // SAFETY: only the functions below call this, with the program's own arguments.
    unsafe { Buffers::one(start, len) }
}

fn many(vector: *const iovec, count: c_int) -> Buffers {
    // SAFETY: as in `one`.
    unsafe { Buffers::many(vector, count) }
}

interpose! {
    fn read | __read: (fd: c_int, to: *mut c_void, len: usize) -> isize =
        |next| input(fd, one(to, len), Start::Current, next);
    fn __read_chk: (fd: c_int, to: *mut c_void, len: usize, room: usize) -> isize =
        |next| input(fd, one(to, len), Start::Current.fortified(len, room), next);
    fn pread | pread64 | __pread64: (fd: c_int, to: *mut c_void, len: usize, at: off_t) -> isize =
        |next| input(fd, one(to, len), Start::At(at), next);
    fn __pread_chk | __pread64_chk:
        (fd: c_int, to: *mut c_void, len: usize, at: off_t, room: usize) -> isize =
        |next| input(fd, one(to, len), Start::At(at).fortified(len, room), next);
    fn readv: (fd: c_int, to: *const iovec, count: c_int) -> isize =
        |next| input(fd, many(to, count), Start::Current, next);
    fn preadv | preadv64: (fd: c_int, to: *const iovec, count: c_int, at: off_t) -> isize =
        |next| input(fd, many(to, count), Start::At(at), next);
    fn preadv2 | preadv64v2:
        (fd: c_int, to: *const iovec, count: c_int, at: off_t, flags: c_int) -> isize =
        |next| input(fd, many(to, count), Start::of_v2(at, flags), next);

    fn write | __write: (fd: c_int, from: *const c_void, len: usize) -> isize =
        |next| output(fd, one(from, len), Start::Current, next);
    fn pwrite | pwrite64 | __pwrite64:
        (fd: c_int, from: *const c_void, len: usize, at: off_t) -> isize =
        |next| output(fd, one(from, len), Start::At(at), next);
    fn writev: (fd: c_int, from: *const iovec, count: c_int) -> isize =
        |next| output(fd, many(from, count), Start::Current, next);
    fn pwritev | pwritev64: (fd: c_int, from: *const iovec, count: c_int, at: off_t) -> isize =
        |next| output(fd, many(from, count), Start::At(at), next);
    fn pwritev2 | pwritev64v2:
        (fd: c_int, from: *const iovec, count: c_int, at: off_t, flags: c_int) -> isize =
        |next| output(fd, many(from, count), Start::of_v2(at, flags), next);

    fn fsync | fdatasync: (fd: c_int) -> c_int =
        |next| attempt(fd, Adopted::sync).map_or_else(next, |result| result as c_int);
}
