//! A shared, writable mapping of a file.
#![allow(unsafe_code)]

use std::fs::File;
use std::path::Path;

use memmap2::{MmapOptions, MmapRaw};

pub struct Mapping(MmapRaw);

pub fn read_write(path: &Path) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

impl Mapping {
    pub fn new(path: &Path, len: usize) -> Mapping {
        Mapping(MmapOptions::new().len(len).map_raw(&read_write(path)).unwrap())
    }

    pub fn load(&self, at: usize) -> u8 {
        assert!(at < self.0.len());
        // SAFETY: the byte is mapped, and no reference to it exists.
        unsafe { self.0.as_ptr().add(at).read_volatile() }
    }

    pub fn store(&self, at: usize, byte: u8) {
        assert!(at < self.0.len());
        // SAFETY: as above.
        unsafe { self.0.as_mut_ptr().add(at).write_volatile(byte) }
    }

    pub fn sync(&self) {
        self.0.flush().unwrap();
    }
}
