//! Paths that a kernel keeps until its query ends, and the memory that they take.

use std::cell::Cell;
use std::cmp::Ordering;
use std::rc::Rc;

use crate::query::findings::Path;

/// What a name takes beside its bytes: its structure, and the heap's notes on both.
const OVERHEAD: usize = 96;

/// Keeps paths. Those that follow one another in one directory share its path.
#[derive(Default)]
pub struct Paths {
    weight: Rc<Cell<usize>>,
    directory: Option<Rc<Name>>,
}

/// Sorts as the bytes of the whole path do.
pub struct KeptPath {
    /// Empty, or ending in a slash.
    directory: Rc<Name>,
    name: Name,
}

/// Bytes that count towards the weight of their [`Paths`] until they are dropped.
struct Name {
    bytes: Box<[u8]>,
    weight: Rc<Cell<usize>>,
}

impl Paths {
    /// The memory of the paths that are still in use.
    pub fn weight(&self) -> usize {
        self.weight.get()
    }

    pub fn keep(&mut self, path: Path<'_>) -> Rc<KeptPath> {
        let joined = path.joined();
        let split = memchr::memrchr(b'/', &joined).map_or(0, |slash| slash + 1);
        let (directory, name) = joined.split_at(split);
        let count = |bytes: &[u8]| {
            self.weight.update(|weight| weight + OVERHEAD + bytes.len());
            Name { bytes: bytes.into(), weight: self.weight.clone() }
        };
        self.directory.take_if(|last| *last.bytes != *directory);
        let directory = self.directory.get_or_insert_with(|| Rc::new(count(directory))).clone();
        Rc::new(KeptPath { directory, name: count(name) })
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        self.weight.update(|weight| weight - OVERHEAD - self.bytes.len());
    }
}

impl KeptPath {
    pub fn joined(&self) -> Vec<u8> {
        Path { prefix: &self.directory.bytes, name: &self.name.bytes }.joined()
    }

    fn bytes(&self) -> impl Iterator<Item = &u8> {
        self.directory.bytes.iter().chain(&self.name.bytes)
    }
}

impl Ord for KeptPath {
    fn cmp(&self, other: &KeptPath) -> Ordering {
        match Rc::ptr_eq(&self.directory, &other.directory) {
            true => self.name.bytes.cmp(&other.name.bytes),
            false => self.bytes().cmp(other.bytes()),
        }
    }
}

impl PartialOrd for KeptPath {
    fn partial_cmp(&self, other: &KeptPath) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for KeptPath {
    fn eq(&self, other: &KeptPath) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for KeptPath {}
