//! Sparse, copy-on-write contents of a device.

use std::rc::Rc;

use crate::ALIGN;

pub(super) type Block = Rc<[u8; ALIGN]>;

const CHUNK: usize = 64;

/// A clone shares every block, and costs one pointer for each chunk of them.
#[derive(Clone)]
pub(super) struct Image {
    chunks: Vec<Option<Rc<[Option<Block>; CHUNK]>>>,
}

impl Image {
    pub fn zeroed(blocks: usize) -> Image {
        Image { chunks: vec![None; blocks.div_ceil(CHUNK)] }
    }

    /// `None` for a block that was never written.
    pub fn get(&self, index: usize) -> Option<&Block> {
        self.chunks[index / CHUNK].as_ref()?[index % CHUNK].as_ref()
    }

    pub fn set(&mut self, index: usize, block: Block) {
        *self.slot(index) = Some(block);
    }

    pub fn edit(&mut self, index: usize) -> &mut [u8; ALIGN] {
        Rc::make_mut(self.slot(index).get_or_insert_with(|| Rc::new([0; ALIGN])))
    }

    fn slot(&mut self, index: usize) -> &mut Option<Block> {
        let chunk = self.chunks[index / CHUNK].get_or_insert_with(|| Rc::new([const { None }; _]));
        &mut Rc::make_mut(chunk)[index % CHUNK]
    }

    pub fn read(&self, offset: u64, into: &mut [u8]) {
        for (index, into) in (offset as usize / ALIGN..).zip(into.chunks_mut(ALIGN)) {
            match self.get(index) {
                Some(block) => into.copy_from_slice(&block[..]),
                None => into.fill(0),
            }
        }
    }
}
