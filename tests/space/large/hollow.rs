//! A device of any size, which stores only the blocks that have been written.

use std::cell::RefCell;
use std::collections::HashMap;

use bdev::{Bdev, Buf, BufMut, Info, Io, Malloc};
use format::BLOCK;

/// The blocks that it can hold. Their memory is taken at once, so writes add none to the heap.
const CAPACITY: usize = 32_768;

pub struct Hollow {
    size: u64,
    store: Malloc,
    /// For each offset that has been written, its offset in `store`.
    places: RefCell<HashMap<u64, u64>>,
    block: RefCell<Option<BufMut>>,
}

impl Hollow {
    pub fn new(size: u64) -> Hollow {
        let store = Malloc::new(CAPACITY * BLOCK).unwrap();
        let block = RefCell::new(store.allocate(BLOCK).ok());
        Hollow { size, store, places: RefCell::new(HashMap::with_capacity(CAPACITY)), block }
    }
}

impl Bdev for Hollow {
    fn info(&self) -> Info {
        Info { size: self.size, ..self.store.info() }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        for (at, part) in (offset..).step_by(BLOCK).zip(into.chunks_mut(BLOCK)) {
            let Some(&place) = self.places.borrow().get(&at) else {
                part.fill(0);
                continue;
            };
            let mut read = self.store.read(place, self.block.take().unwrap());
            let block = read.try_take().unwrap().unwrap();
            part.copy_from_slice(&block);
            self.block.replace(Some(block));
        }
        Io::ready(Ok(into))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let blocks = parts
            .iter()
            .flat_map(|part| (0..part.len()).step_by(BLOCK).map(|at| part.slice(at..at + BLOCK)));
        for (at, block) in (offset..).step_by(BLOCK).zip(blocks) {
            let mut places = self.places.borrow_mut();
            let next = (places.len() * BLOCK) as u64;
            self.store
                .write(*places.entry(at).or_insert(next), &[block])
                .try_take()
                .unwrap()
                .unwrap();
        }
        Io::ready(Ok(()))
    }

    fn flush(&self) -> Io<()> {
        Io::ready(Ok(()))
    }
}
