//! What has been promised of every block and document, in a file that all the processes map. It
//! lies outside csdfs, and a process that is killed has always said what it was about to do.
#![allow(unsafe_code)]

use std::fs::File;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use memmap2::MmapRaw;

pub const WRITERS: usize = 6;
/// For each writer.
pub const DOCUMENTS: usize = 48;

#[repr(transparent)]
pub struct Word(AtomicU64);

impl Word {
    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, SeqCst);
    }

    /// Adds one, and gives the sum.
    pub fn count(&self) -> u64 {
        self.0.fetch_add(1, SeqCst) + 1
    }
}

/// Three states of one thing, from the oldest to the newest.
#[repr(C)]
pub struct Promise {
    /// No crash may leave an older one.
    pub durable: Word,
    /// No read may give an older one.
    pub written: Word,
    /// Nothing may give a newer one.
    pub tried: Word,
}

#[repr(C)]
pub struct Books {
    /// The last version that was given out.
    pub version: Word,
    pub operations: Word,
    pub syncs: Word,
    pub queries: Word,
    pub documents: [[Promise; DOCUMENTS]; WRITERS],
}

pub struct Ledger(MmapRaw);

impl Ledger {
    /// Makes one for files of `blocks`.
    pub fn create(path: &Path, blocks: usize) -> Ledger {
        let len = size_of::<Books>() + WRITERS * blocks * size_of::<Promise>();
        File::create_new(path).and_then(|file| file.set_len(len as u64)).unwrap();
        Ledger::open(path)
    }

    pub fn open(path: &Path) -> Ledger {
        let map =
            MmapRaw::map_raw(&File::options().read(true).write(true).open(path).unwrap()).unwrap();
        assert!(map.len() >= size_of::<Books>());
        Ledger(map)
    }

    pub fn books(&self) -> &Books {
        // SAFETY: the mapping is aligned, long enough and lasts as long as `self`. The type is all
        // atomics, for which any bytes are valid and which others may change.
        unsafe { &*self.0.as_ptr().cast() }
    }

    pub fn blocks(&self, writer: usize) -> &[Promise] {
        let count = (self.0.len() - size_of::<Books>()) / size_of::<Promise>();
        // SAFETY: as above, for the rest of the mapping.
        let all = unsafe {
            std::slice::from_raw_parts(self.0.as_ptr().add(size_of::<Books>()).cast(), count)
        };
        &all[writer * (count / WRITERS)..][..count / WRITERS]
    }

    /// The runtime has ended. If `kept` it has promised every write that returned.
    pub fn runtime_ended(&self, kept: bool) {
        let blocks = (0..WRITERS).flat_map(|writer| self.blocks(writer));
        for Promise { durable, written, .. } in blocks.chain(self.books().documents.as_flattened())
        {
            if kept { durable.set(written.get()) } else { written.set(durable.get()) }
        }
    }
}
