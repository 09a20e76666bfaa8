//! One operation on a device, cut into pieces that any bdev accepts.

use std::io;

use bdev::{Buf, BufMut, Completer, Vendor};
use spdk_sys::iovec;

use super::channel::Piece;

/// SPDK splits at the limits that a bdev declares. These keep within the ones that it does not:
/// the kernel's for vectored I/O, and the requests that an NVMe queue has for one command.
pub const MAX_BYTES: usize = 1 << 20;
const MAX_SEGMENTS: usize = 32;

pub enum Operation {
    Read(BufMut, Completer<BufMut>),
    Write(Completer<()>),
    /// The device's bytes, and the most of them that one request may cover.
    Flush {
        len: u64,
        longest: u64,
        completer: Completer<()>,
    },
    /// So many bytes. SPDK cuts them up for a bdev that has a limit.
    Unmap(u64, Completer<()>),
    Vendor(Vendor, BufMut, Completer<(u32, BufMut)>),
}

/// Holds an operation's buffers until it ends, and is then reused so that its vectors are too.
#[derive(Default)]
pub struct Transfer {
    operation: Option<Operation>,
    parts: Vec<Buf>,
    /// SPDK points into this, so it does not change between `begin` and the end.
    segments: Vec<iovec>,
    /// The first segment that has not been submitted, and its place on the device.
    next: usize,
    offset: u64,
    /// The pieces that SPDK has, and one more while the transfer is queued.
    holders: usize,
    dword: u32,
    failure: Option<io::Error>,
}

impl Transfer {
    /// Takes on an operation, with one holder. `parts` are the data of a write.
    pub fn begin(&mut self, mut operation: Operation, offset: u64, parts: &[Buf]) {
        self.segments.clear();
        match &mut operation {
            Operation::Read(into, _) => self.gather(into.as_mut_ptr(), into.len()),
            Operation::Write(_) => {
                parts.iter().for_each(|part| self.gather(part.as_ptr().cast_mut(), part.len()));
                self.parts.extend_from_slice(parts);
            }
            // A flush moves no data, so each of its segments is only a length.
            &mut Operation::Flush { len, longest, .. } => {
                let lens = (0..len.div_ceil(longest)).map(|nth| longest.min(len - nth * longest));
                self.segments
                    .extend(lens.map(|len| iovec { iov_len: len as usize, ..iovec::default() }));
            }
            Operation::Unmap(..) => self.segments.push(iovec::default()),
            Operation::Vendor(_, data, _) => {
                self.segments
                    .push(iovec { iov_base: data.as_mut_ptr().cast(), iov_len: data.len() });
            }
        }
        (self.operation, self.next, self.offset, self.holders) = (Some(operation), 0, offset, 1);
    }

    fn gather(&mut self, start: *mut u8, len: usize) {
        self.segments.extend((0..len).step_by(MAX_BYTES).map(|skip| iovec {
            iov_base: start.wrapping_add(skip).cast(),
            iov_len: (len - skip).min(MAX_BYTES),
        }));
    }

    /// The number of segments in the next piece, which has at least one, and of bytes.
    fn extent(&self) -> (usize, usize) {
        let (mut count, mut len) = (0, 0);
        for segment in self.segments[self.next..].iter().take(MAX_SEGMENTS) {
            if count > 0 && len + segment.iov_len > MAX_BYTES {
                break;
            }
            (count, len) = (count + 1, len + segment.iov_len);
        }
        (count, len)
    }

    /// What to submit next, unless everything has been or a piece has failed.
    pub fn next_piece(&mut self) -> Option<Piece> {
        let first = *self.segments.get(self.next).filter(|_| self.failure.is_none())?;
        let ((count, len), offset) = (self.extent(), self.offset);
        let (count, len) = (count as _, len as u64);
        let segments = self.segments.as_mut_ptr().wrapping_add(self.next);
        Some(match self.operation.as_ref()? {
            Operation::Read(..) => Piece::Read { offset, len, segments, count },
            Operation::Write(_) => Piece::Write { offset, len, segments, count },
            Operation::Flush { .. } => Piece::Flush { offset, len },
            &Operation::Unmap(len, _) => Piece::Unmap { offset, len },
            Operation::Vendor(command, ..) => Piece::Vendor { command: *command, data: first },
        })
    }

    /// Moves past the piece that `next_piece` gave.
    pub fn advance(&mut self) {
        let (count, len) = self.extent();
        self.next += count;
        self.offset += len as u64;
    }

    pub fn hold(&mut self) {
        self.holders += 1;
    }

    /// Drops a holder and records its outcome. Returns true if that was the last, which ends the
    /// operation.
    pub fn release(&mut self, outcome: Option<io::Result<u32>>) -> bool {
        match outcome {
            Some(Ok(dword)) => self.dword = dword,
            Some(Err(error)) => _ = self.failure.get_or_insert(error),
            None => {}
        }
        self.holders -= 1;
        if self.holders > 0 {
            return false;
        }
        self.parts.clear();
        let result = self.failure.take().map_or(Ok(()), Err);
        match self.operation.take().expect("a held transfer has an operation") {
            Operation::Read(into, completer) => completer.complete(result.map(|()| into)),
            Operation::Write(completer)
            | Operation::Flush { completer, .. }
            | Operation::Unmap(_, completer) => completer.complete(result),
            Operation::Vendor(_, data, completer) => {
                completer.complete(result.map(|()| (self.dword, data)));
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flushed(len: u64, longest: u64) -> Vec<(u64, u64)> {
        let (mut transfer, mut pieces) = (Transfer::default(), Vec::new());
        transfer.begin(Operation::Flush { len, longest, completer: bdev::Io::pending().0 }, 0, &[]);
        while let Some(Piece::Flush { offset, len }) = transfer.next_piece() {
            pieces.push((offset, len));
            transfer.advance();
        }
        pieces
    }

    #[test]
    fn the_pieces_of_a_flush_cover_the_device() {
        const TIB: u64 = 1 << 40;
        assert_eq!(flushed(5 * TIB, u64::MAX), [(0, 5 * TIB)]);
        assert_eq!(flushed(5 * TIB, 2 * TIB), [(0, 2 * TIB), (2 * TIB, 2 * TIB), (4 * TIB, TIB)]);
    }
}
