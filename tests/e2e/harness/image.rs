//! Looking into an image file, and damaging it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use format::{BLOCK, Extent, Superblock};

use super::Sandbox;

pub struct Image(File);

impl Sandbox {
    pub fn image(&self, name: &str) -> Image {
        Image(File::options().read(true).write(true).open(self.path(name)).unwrap())
    }
}

impl Image {
    fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    pub fn superblock(&self) -> Superblock {
        Superblock::decode(&self.read(0, BLOCK)).unwrap()
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.0.write_all_at(bytes, offset).unwrap();
        self.0.sync_data().unwrap();
    }

    /// Inverts the byte at `offset`.
    pub fn flip(&self, offset: u64) {
        self.write(offset, &[!self.read(offset, 1)[0]]);
    }

    /// Spoils `marker` wherever it is in `region`, which must be somewhere.
    #[track_caller]
    pub fn damage(&self, region: Extent, marker: &[u8]) {
        let bytes = self.read(region.start.offset(), region.bytes() as usize);
        let found: Vec<_> = memchr::memmem::find_iter(&bytes, marker).collect();
        assert!(!found.is_empty(), "{} is not there", marker.escape_ascii());
        found.into_iter().for_each(|at| self.flip(region.start.offset() + at as u64));
    }

    /// Puts `bytes` at `offset` in both superblocks, as a later release might, with right checksums.
    pub fn amend_superblocks(&self, offset: usize, bytes: &[u8]) {
        let mut block = self.read(0, BLOCK);
        block[offset..][..bytes.len()].copy_from_slice(bytes);
        let crc = format::checksum(&block[12..]);
        block[8..12].copy_from_slice(&crc.to_le_bytes());
        self.write(0, &block.repeat(2));
    }
}
