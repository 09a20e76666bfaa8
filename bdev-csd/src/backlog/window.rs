//! Reading a ring through a window, so that small transactions share a read.

use std::io;

use format::{BLOCK, DeviceBlock, Extent, narrow};

use crate::media::{Media, RUN_BLOCKS};

pub struct Window<'a> {
    media: &'a Media,
    region: Extent,
    held: Extent,
    bytes: Vec<u8>,
}

impl<'a> Window<'a> {
    pub fn new(media: &'a Media, region: Extent) -> Window<'a> {
        Window { media, region, held: Extent::default(), bytes: Vec::new() }
    }

    /// Has the next read go to the device.
    pub fn clear(&mut self) {
        self.held = Extent::default();
    }

    /// The bytes of `blocks` blocks of the region, from `start`.
    pub async fn read(&mut self, start: DeviceBlock, blocks: u64) -> io::Result<&[u8]> {
        if start < self.held.start || start.plus(blocks) > self.held.end() {
            let wanted = Extent { start, blocks };
            let held =
                Extent { start, blocks: blocks.max(RUN_BLOCKS).min(self.region.end().0 - start.0) };
            (self.bytes, self.held) = match self.media.read_all(held).await {
                // What cannot be read may be no part of what is wanted.
                Err(_) if held != wanted => (self.media.read_all(wanted).await?, wanted),
                read => (read?, held),
            };
        }
        let bytes = |blocks: u64| narrow::<_, usize>(blocks) * BLOCK;
        Ok(&self.bytes[bytes(start.0 - self.held.start.0)..][..bytes(blocks)])
    }
}
