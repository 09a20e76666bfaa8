//! Scatter-gather copying within a device, in windows of bounded size.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use futures_lite::future;

use crate::{ALIGN, Bdev, Buf, Handle, Pool};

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
    pub len: u32,
}

impl Transfer {
    fn source_blocks(&self) -> std::ops::Range<u64> {
        self.from / BLOCK..(self.from + u64::from(self.len)).div_ceil(BLOCK)
    }

    fn is_whole(&self) -> bool {
        u64::from(self.len) == BLOCK && self.from.is_multiple_of(BLOCK)
    }
}

/// Copies many small ranges with few, large reads and writes.
pub struct Mover {
    reactor: Handle,
    device: Rc<dyn Bdev>,
    /// One buffer for each lane: what it reads, then the blocks that it assembles.
    lanes: Vec<Pool>,
    write_failed: Cell<bool>,
}

impl Mover {
    /// Allocates the windows.
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> io::Result<Mover> {
        let lane = |_| Pool::new(device.clone(), (SOURCE_BLOCKS + WINDOW_BLOCKS) * ALIGN, 1);
        let lanes = (0..LANES).map(lane).collect::<io::Result<_>>()?;
        Ok(Mover { reactor, device, lanes, write_failed: Cell::new(false) })
    }

    /// Whether any copy has failed in a write. One that failed in a read tells only of its source.
    pub fn write_failed(&self) -> bool {
        self.write_failed.get()
    }

    /// Does the transfers, and gives the number of blocks written. The other bytes of those blocks
    /// become zero. No source may lie in one of them. On failure, no I/O is left in flight.
    pub async fn copy(&self, transfers: &[Transfer]) -> io::Result<u64> {
        let mut parts: Vec<Transfer> = transfers.iter().flat_map(split_at_block).collect();
        parts.sort_by_key(|part| part.to);
        let rest = RefCell::new(&parts[..]);
        let lane = async |index: usize| {
            loop {
                let window = next_window(&mut rest.borrow_mut());
                if window.is_empty() {
                    return Ok(());
                }
                self.copy_window(&self.lanes[index], window).await.inspect_err(|_| {
                    rest.take();
                })?;
            }
        };
        let ((a, b), (c, d)) =
            future::zip(future::zip(lane(0), lane(1)), future::zip(lane(2), lane(3))).await;
        let results: [io::Result<()>; LANES] = [a, b, c, d];
        results.into_iter().collect::<io::Result<()>>()?;
        Ok(parts.chunk_by(same_destination).count() as u64)
    }

    async fn copy_window(&self, pool: &Pool, window: &[Transfer]) -> io::Result<()> {
        let mut sources: Vec<u64> = window.iter().flat_map(Transfer::source_blocks).collect();
        sources.sort_unstable();
        sources.dedup();

        let mut buffer = pool.take();
        let mut reads = Vec::new();
        for run in sources.chunk_by(|a, b| a + 1 == *b) {
            self.reactor.breathe().await;
            reads.push(self.device.read(run[0] * BLOCK, buffer.split_to(run.len() * ALIGN)));
        }
        let mut runs = crate::Io::all(reads).await?.into_iter();
        let mut read = runs.next().expect("a window is not empty");
        runs.for_each(|run| read.join(run));
        let read = read.freeze();
        let source = |part: &Transfer| {
            let index = sources.binary_search(&(part.from / BLOCK)).expect("it was read");
            let start = index * ALIGN + (part.from % BLOCK) as usize;
            start..start + part.len as usize
        };

        let mut writes = Vec::new();
        for run in window.chunk_by(|a, b| b.to / BLOCK <= a.to / BLOCK + 1) {
            let assemble = |parts: &[Transfer]| match parts {
                [part] if part.is_whole() => read.slice(source(part)),
                _ => {
                    let mut block = buffer.split_to(ALIGN);
                    block.fill(0);
                    for part in parts {
                        let at = (part.to % BLOCK) as usize;
                        block[at..][..part.len as usize].copy_from_slice(&read[source(part)]);
                    }
                    block.freeze()
                }
            };
            let blocks: Vec<Buf> = run.chunk_by(same_destination).map(assemble).collect();
            self.reactor.breathe().await;
            writes.push(self.device.write(run[0].to / BLOCK * BLOCK, &blocks));
        }
        crate::Io::all(writes).await.map(drop).inspect_err(|_| self.write_failed.set(true))
    }
}

fn same_destination(a: &Transfer, b: &Transfer) -> bool {
    a.to / BLOCK == b.to / BLOCK
}

/// Cuts a transfer where its destination crosses into another block.
fn split_at_block(&Transfer { from, to, len }: &Transfer) -> impl Iterator<Item = Transfer> {
    let front = u64::from(len).min(BLOCK - to % BLOCK);
    let back = Transfer { from: from + front, to: to + front, len: len - front as u32 };
    [Transfer { from, to, len: front as u32 }, back].into_iter().filter(|part| part.len > 0)
}

/// Takes as many destination blocks off the front as one window holds.
fn next_window<'a>(rest: &mut &'a [Transfer]) -> &'a [Transfer] {
    let (mut len, mut source_blocks) = (0, 0);
    for parts in rest.chunk_by(same_destination).take(WINDOW_BLOCKS) {
        source_blocks += parts.iter().flat_map(Transfer::source_blocks).count();
        if source_blocks > SOURCE_BLOCKS {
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
    use crate::{Link, Malloc, Reactor};

    const HALF: usize = 4 << 20;

    /// Runs transfers from the first half of a device to the second, checks them, and gives the
    /// number of commands.
    fn check(transfers: &[Transfer]) -> u64 {
        let reactor = Reactor::simulated();
        let device = Rc::new(Link::new(Rc::new(Malloc::new(2 * HALF).unwrap())));
        let mut source = crate::allocate(HALF).unwrap();
        source.iter_mut().enumerate().for_each(|(at, byte)| *byte = (at % 251) as u8 + 1);
        let mut expected = vec![0; HALF];
        for &Transfer { from, to, len } in transfers {
            expected[to as usize - HALF..][..len as usize]
                .copy_from_slice(&source[from as usize..][..len as usize]);
        }
        let mover = Mover::new(reactor.handle(), device.clone()).unwrap();
        reactor.block_on(async {
            device.write(0, &[source.freeze()]).await.unwrap();
            mover.copy(transfers).await.unwrap();
            let copied = device.read(HALF as u64, crate::allocate(HALF).unwrap()).await.unwrap();
            assert!(copied[..] == expected[..]);
        });
        device.traffic().commands - 2
    }

    #[test]
    fn adjacent_blocks_take_one_read_and_one_write_for_each_window() {
        let to = |block| HALF as u64 + block * BLOCK;
        let shuffled = (0..128).map(|n| Transfer { from: (n ^ 5) * BLOCK, to: to(n), len: 4096 });
        assert_eq!(check(&shuffled.collect::<Vec<_>>()), 4);
    }

    #[test]
    fn scattered_pieces_that_straddle_blocks_are_packed() {
        for len in [64, 1000, 3000] {
            let step = u64::next_multiple_of(len, 64);
            let piece = |n| Transfer {
                from: n * 2 * BLOCK + BLOCK - 32,
                to: HALF as u64 + n * step,
                len: len as u32,
            };
            check(&(0..500).map(piece).collect::<Vec<_>>());
        }
    }
}
