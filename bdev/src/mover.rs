//! Scatter-gather copying within a device, in windows of bounded size. Every piece is verified
//! before it is written, since the caller is about to give up the original.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::rc::Rc;

use futures_lite::future;

use crate::{ALIGN, Bdev, Buf, BufMut, Escrow, Io, Pool, ReadFault};
use reactor::Handle;

const BLOCK: u64 = ALIGN as u64;
/// The blocks that one window writes at most.
const WINDOW_BLOCKS: usize = 64;
/// The blocks that one window reads at most: more, since packed pieces come with their neighbours.
const SOURCE_BLOCKS: usize = 3 * WINDOW_BLOCKS;
/// Windows in flight.
const LANES: usize = 4;

/// Up to one block's worth of bytes to copy, at least 64 bytes from any other at the destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The device offset to read.
    pub from: u64,
    /// The device offset to write.
    pub to: u64,
    /// The bytes to copy.
    pub len: usize,
    /// Their checksum.
    pub crc: u32,
}

impl Transfer {
    fn source_blocks(&self) -> Range<u64> {
        self.from / BLOCK..(self.from + self.len as u64).div_ceil(BLOCK)
    }
}

/// The share of a transfer that goes into one block.
#[derive(Clone, Copy)]
struct Part {
    /// Which of the transfers it is of.
    transfer: usize,
    /// The bytes of the transfer that come before it.
    skip: usize,
    len: usize,
    to: u64,
}

/// Copies many small ranges with few, large reads and writes.
pub struct Mover {
    reactor: Handle,
    device: Rc<dyn Bdev>,
    /// One buffer for each lane: what it reads, then the blocks that it assembles.
    lanes: Vec<Pool>,
    checksum: fn(&[u8]) -> u32,
    write_failed: Cell<bool>,
}

impl Mover {
    /// Allocates the windows.
    pub fn new(
        reactor: Handle,
        device: Rc<dyn Bdev>,
        checksum: fn(&[u8]) -> u32,
    ) -> io::Result<Mover> {
        let lane = |_| Pool::new(device.clone(), (SOURCE_BLOCKS + WINDOW_BLOCKS) * ALIGN, 1);
        let lanes = (0..LANES).map(lane).collect::<io::Result<_>>()?;
        Ok(Mover { reactor, device, lanes, checksum, write_failed: Cell::new(false) })
    }

    /// Whether any copy has failed in a write. One that failed in a read tells only of its source.
    pub fn write_failed(&self) -> bool {
        self.write_failed.get()
    }

    /// Does the transfers. The other bytes of the blocks that they write become zero. No source may
    /// lie in one of those blocks. On failure, no I/O is left in flight.
    ///
    /// `reread` gets the index of each transfer whose source cannot be read or fails its checksum.
    /// It gives the right bytes, an error that ends the copy, or `None` to have the damage copied.
    pub async fn copy<E: From<io::Error>>(
        &self,
        transfers: &[Transfer],
        reread: impl AsyncFn(usize, ReadFault) -> Result<Option<Buf>, E>,
    ) -> Result<(), E> {
        let mut parts: Vec<Part> = transfers.iter().enumerate().flat_map(split_at_block).collect();
        parts.sort_by_key(|part| part.to);
        let rest = RefCell::new(&parts[..]);
        let lane = async |index: usize| {
            loop {
                let window = next_window(transfers, &mut rest.borrow_mut());
                if window.is_empty() {
                    return Ok(());
                }
                let copied = self.copy_window(self.lanes[index].take(), transfers, window, &reread);
                copied.await.inspect_err(|_| {
                    rest.take();
                })?;
            }
        };
        let ((a, b), (c, d)) =
            future::zip(future::zip(lane(0), lane(1)), future::zip(lane(2), lane(3))).await;
        let results: [Result<(), E>; LANES] = [a, b, c, d];
        results.into_iter().collect()
    }

    async fn copy_window<E: From<io::Error>>(
        &self,
        mut buffer: BufMut,
        transfers: &[Transfer],
        window: &[Part],
        reread: &impl AsyncFn(usize, ReadFault) -> Result<Option<Buf>, E>,
    ) -> Result<(), E> {
        let mut sources: Vec<u64> =
            window.iter().flat_map(|part| transfers[part.transfer].source_blocks()).collect();
        sources.sort_unstable();
        sources.dedup();
        let place_of = |part: &Part| {
            let Transfer { from, len, .. } = transfers[part.transfer];
            let index = sources.binary_search(&(from / BLOCK)).expect("it is among the sources");
            let at = index * ALIGN + (from % BLOCK) as usize;
            at..at + len
        };

        let (mut read, mut error) =
            self.gather(&sources, buffer.split_to(sources.len() * ALIGN)).await;
        for part in window {
            let bytes = &mut read[place_of(part)];
            if (self.checksum)(bytes) != transfers[part.transfer].crc {
                let fault = error.take().map_or(ReadFault::Corrupt, ReadFault::Failed);
                if let Some(sound) = reread(part.transfer, fault).await? {
                    bytes.copy_from_slice(&sound);
                }
            }
        }

        let read = read.freeze();
        let source = |part: &Part| {
            let start = place_of(part).start + part.skip;
            start..start + part.len
        };
        let mut writes = Vec::new();
        for run in window.chunk_by(|a, b| b.to / BLOCK <= a.to / BLOCK + 1) {
            let assemble = |parts: &[Part]| match parts {
                [part] if part.len == ALIGN && source(part).start.is_multiple_of(ALIGN) => {
                    read.slice(source(part))
                }
                _ => {
                    let mut block = buffer.split_to(ALIGN);
                    block.fill(0);
                    for part in parts {
                        let at = (part.to % BLOCK) as usize;
                        block[at..][..part.len].copy_from_slice(&read[source(part)]);
                    }
                    block.freeze()
                }
            };
            let blocks: Vec<Buf> = run.chunk_by(same_destination).map(assemble).collect();
            self.reactor.breathe().await;
            writes.push(self.device.write(run[0].to / BLOCK * BLOCK, &blocks));
        }
        Io::all(writes).await.inspect_err(|_| self.write_failed.set(true))?;
        Ok(())
    }

    /// Reads `blocks`, which are sorted, into `buffer`. What cannot be read becomes zeros, and the
    /// first error is given too.
    async fn gather(&self, blocks: &[u64], buffer: BufMut) -> (BufMut, Option<io::Error>) {
        let mut escrow = Escrow::default();
        let (mut rest, mut reads, mut at) = (escrow.lend(buffer), Vec::new(), 0);
        for run in blocks.chunk_by(|a, b| a + 1 == *b) {
            self.reactor.breathe().await;
            let len = run.len() * ALIGN;
            reads.push((at..at + len, self.device.read(run[0] * BLOCK, rest.split_to(len))));
            at += len;
        }
        drop(rest);
        let mut failures = Vec::new();
        for (bytes, read) in reads {
            failures.extend(read.await.err().map(|error| (bytes, error)));
        }
        let mut buffer = escrow.reclaim(&self.reactor).await;
        failures.iter().for_each(|(bytes, _)| buffer[bytes.clone()].fill(0));
        (buffer, failures.into_iter().next().map(|(_, error)| error))
    }
}

fn same_destination(a: &Part, b: &Part) -> bool {
    a.to / BLOCK == b.to / BLOCK
}

/// Cuts a transfer where its destination crosses into another block.
fn split_at_block((index, transfer): (usize, &Transfer)) -> impl Iterator<Item = Part> + use<> {
    let Transfer { to, len, .. } = *transfer;
    let front = len.min(ALIGN - (to % BLOCK) as usize);
    let part = |skip: usize, len| Part { transfer: index, skip, len, to: to + skip as u64 };
    [part(0, front), part(front, len - front)].into_iter().filter(|part| part.len > 0)
}

/// Takes as many destination blocks off the front as one window holds.
fn next_window<'a>(transfers: &[Transfer], rest: &mut &'a [Part]) -> &'a [Part] {
    let (mut len, mut blocks) = (0, 0);
    for parts in rest.chunk_by(same_destination).take(WINDOW_BLOCKS) {
        blocks += parts.iter().flat_map(|part| transfers[part.transfer].source_blocks()).count();
        if blocks > SOURCE_BLOCKS {
            assert!(len > 0, "transfers are too close together");
            break;
        }
        len += parts.len();
    }
    rest.split_off(..len).expect("counted from the same slice")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Link, Malloc};
    use reactor::Reactor;

    const HALF: usize = 4 << 20;

    fn byte_at(offset: u64) -> u8 {
        (offset % 251) as u8 + 1
    }

    fn checksum(bytes: &[u8]) -> u32 {
        bytes.iter().fold(0, |sum: u32, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()))
    }

    fn transfer(from: u64, to: u64, len: u64) -> Transfer {
        let crc = checksum(&Vec::from_iter((from..from + len).map(byte_at)));
        Transfer { from, to: HALF as u64 + to, len: len as usize, crc }
    }

    /// Runs transfers from the first half of a device to the second, checks them, and gives the
    /// number of commands. Every `wrong`th byte of the source has to be read again.
    fn check(transfers: &[Transfer], wrong: Option<usize>) -> u64 {
        let reactor = Reactor::simulated();
        let device = Rc::new(Link::new(Rc::new(Malloc::new(2 * HALF).unwrap())));
        let mut source = crate::allocate(HALF).unwrap();
        source.iter_mut().zip(0..).for_each(|(byte, at)| *byte = byte_at(at));
        let mut expected = vec![0; HALF];
        for &Transfer { from, to, len, .. } in transfers {
            expected[to as usize - HALF..][..len].copy_from_slice(&source[from as usize..][..len]);
        }
        wrong.into_iter().for_each(|step| source.iter_mut().step_by(step).for_each(|it| *it = 0));
        let reread = async |index: usize, _| {
            assert!(wrong.is_some(), "a sound piece is read again");
            let mut sound = crate::allocate(ALIGN)?.truncated(transfers[index].len);
            sound
                .iter_mut()
                .zip(transfers[index].from..)
                .for_each(|(byte, at)| *byte = byte_at(at));
            io::Result::Ok(Some(sound.freeze()))
        };
        let mover = Mover::new(reactor.handle(), device.clone(), checksum).unwrap();
        reactor.block_on(async {
            device.write(0, &[source.freeze()]).await.unwrap();
            mover.copy(transfers, reread).await.unwrap();
            let copied = device.read(HALF as u64, crate::allocate(HALF).unwrap()).await.unwrap();
            assert!(copied[..] == expected[..]);
        });
        device.traffic().commands - 2
    }

    #[test]
    fn adjacent_blocks_take_one_read_and_one_write_for_each_window() {
        let shuffled = (0..128).map(|n| transfer((n ^ 5) * BLOCK, n * BLOCK, BLOCK));
        assert_eq!(check(&shuffled.collect::<Vec<_>>(), None), 4);
    }

    #[test]
    fn scattered_pieces_that_straddle_blocks_are_verified_and_packed() {
        for len in [64, 1000, 3000] {
            let step = u64::next_multiple_of(len, 64);
            let piece = |n| transfer(n * 2 * BLOCK + BLOCK - 32, n * step, len);
            for wrong in [None, Some(1001)] {
                check(&(0..500).map(piece).collect::<Vec<_>>(), wrong);
            }
        }
    }
}
