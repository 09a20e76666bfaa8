//! One operation, and the system calls that it breaks into.

use std::io::{self, ErrorKind};

use crate::{Buf, BufMut, Completer};

/// The most buffers that Linux takes in one call.
const IOV_MAX: usize = libc::UIO_MAXIOV as usize;

/// How often one operation may be answered with EAGAIN. io_uring passes that on when the block
/// layer is out of requests, or a read comes back short.
const MAX_REFUSALS: u32 = 10_000;

/// An operation with the memory that it needs.
pub(super) enum Work {
    Read(BufMut, Completer<BufMut>),
    Write(Vec<Buf>, Completer<()>),
    Flush(Completer<()>),
}

/// One system call. Its pointers are good until its [`Transfer`] advances or is dropped.
#[derive(Clone, Copy)]
pub(super) enum Call {
    Read(Vectored),
    Write(Vectored),
    Flush,
}

#[derive(Clone, Copy)]
pub(super) struct Vectored {
    pub offset: u64,
    pub iovecs: *const libc::iovec,
    pub count: u32,
}

/// An operation and how far it has come. Moving it moves nothing that a [`Call`] points to.
pub(super) struct Transfer {
    work: Work,
    offset: u64,
    iovecs: Vec<libc::iovec>,
    /// How many of `iovecs` are finished.
    done: usize,
    /// The calls that have ended in EAGAIN.
    refusals: u32,
}

impl Transfer {
    pub fn new(offset: u64, mut work: Work) -> Transfer {
        let iovec = |base: *mut u8, iov_len| libc::iovec { iov_base: base.cast(), iov_len };
        let iovecs = match &mut work {
            Work::Read(into, _) => vec![iovec(into.as_mut_ptr(), into.len())],
            Work::Write(parts, _) => {
                parts.iter().map(|part| iovec(part.as_ptr().cast_mut(), part.len())).collect()
            }
            Work::Flush(_) => Vec::new(),
        };
        Transfer { work, offset, iovecs, done: 0, refusals: 0 }
    }

    pub fn next_call(&self) -> Call {
        let rest = &self.iovecs[self.done..];
        let count = rest.len().min(IOV_MAX) as u32;
        let vectored = Vectored { offset: self.offset, iovecs: rest.as_ptr(), count };
        match self.work {
            Work::Read(..) => Call::Read(vectored),
            Work::Write(..) => Call::Write(vectored),
            Work::Flush(_) => Call::Flush,
        }
    }

    /// Takes the result of a call. Completes the operation, or gives back what is left of it.
    pub fn advance(mut self, result: io::Result<usize>) -> Option<Transfer> {
        let outcome = match result {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Some(self),
            Err(error) if error.kind() == ErrorKind::WouldBlock && self.refusals < MAX_REFUSALS => {
                self.refusals += 1;
                return Some(self);
            }
            Err(error) => Err(error),
            Ok(moved) => {
                self.skip(moved);
                match moved {
                    _ if self.done == self.iovecs.len() => Ok(()),
                    0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the device has shrunk")),
                    _ => return Some(self),
                }
            }
        };
        match self.work {
            Work::Read(into, completer) => completer.complete(outcome.map(|()| into)),
            Work::Write(_, completer) | Work::Flush(completer) => completer.complete(outcome),
        }
        None
    }

    fn skip(&mut self, mut bytes: usize) {
        self.offset += bytes as u64;
        while let Some(iovec) = self.iovecs.get_mut(self.done) {
            if bytes < iovec.iov_len {
                iovec.iov_base = iovec.iov_base.wrapping_byte_add(bytes);
                iovec.iov_len -= bytes;
                return;
            }
            bytes -= iovec.iov_len;
            self.done += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Io, allocate};

    #[test]
    fn eagain_is_retried_but_not_for_ever() {
        let again = || Err(io::Error::from_raw_os_error(libc::EAGAIN));
        for (refusals, succeeds) in [(1, true), (MAX_REFUSALS, true), (MAX_REFUSALS + 1, false)] {
            let (completer, mut io) = Io::pending();
            let transfer = Transfer::new(0, Work::Read(allocate(4096).unwrap(), completer));
            let left = (0..refusals).try_fold(transfer, |transfer, _| transfer.advance(again()));
            assert!(left.and_then(|transfer| transfer.advance(Ok(4096))).is_none());
            assert_eq!(io.try_take().unwrap().is_ok(), succeeds);
        }
    }

    #[test]
    fn a_short_or_interrupted_write_resumes_where_it_stopped() {
        let parts = [8192, 8192].map(|len| allocate(len).unwrap().freeze());
        let (completer, mut io) = Io::pending();
        let transfer = Transfer::new(4096, Work::Write(parts.to_vec(), completer));
        let transfer = transfer.advance(Err(ErrorKind::Interrupted.into())).unwrap();
        let transfer = transfer.advance(Ok(12288)).unwrap();
        let Call::Write(call) = transfer.next_call() else { panic!("not a write") };
        assert_eq!(
            (call.offset, call.count, call.iovecs),
            (16384, 1, &raw const transfer.iovecs[1])
        );
        let rest = transfer.iovecs[1];
        assert_eq!((rest.iov_base.addr(), rest.iov_len), (parts[1][4096..].as_ptr().addr(), 4096));
        assert!(io.try_take().is_none());
        assert!(transfer.advance(Ok(4096)).is_none());
        assert!(io.try_take().unwrap().is_ok());
    }
}
