//! Looking into an image file, and damaging it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use format::{BLOCK, Extent, Superblock};

use crate::sandbox::Sandbox;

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

    /// Changes what the superblocks say.
    pub fn edit_superblocks(&self, edit: impl FnOnce(&mut Superblock)) {
        let (mut superblock, mut block) = (self.superblock(), vec![0; BLOCK]);
        edit(&mut superblock);
        superblock.encode(&mut block);
        self.write(0, &block.repeat(2));
    }

    /// Replaces `old` in metadata that fits one page, with right checksums.
    #[track_caller]
    pub fn amend_metadata(&self, old: &[u8], new: &[u8]) {
        self.edit_superblocks(|Superblock { layout, root, .. }| {
            let offset = layout.metadata.start.offset() + u64::from(root.page) * BLOCK as u64;
            let mut page = self.read(offset, BLOCK);
            let at = memchr::memmem::find(&page, old).expect("it is in the root page");
            page[at..][..old.len()].copy_from_slice(new);
            root.crc = format::checksum(&page);
            self.write(offset, &page);
        });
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
