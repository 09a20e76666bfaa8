//! Sorted entries of one level of the tree, before they are divided into pages.

use std::ops::Range;

use format::page::{CAPACITY, ENTRY_OVERHEAD, MAX_ENTRY};

#[derive(Default)]
pub struct Entries {
    bytes: Vec<u8>,
    /// For each entry, where its key starts, where its value starts and where that ends.
    bounds: Vec<[usize; 3]>,
}

impl Entries {
    pub fn len(&self) -> usize {
        self.bounds.len()
    }

    pub fn get(&self, index: usize) -> (&[u8], &[u8]) {
        let [key, value, end] = self.bounds[index];
        (&self.bytes[key..value], &self.bytes[value..end])
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        assert!(key.len() + value.len() + ENTRY_OVERHEAD <= MAX_ENTRY);
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.bounds.push([start, start + key.len(), self.bytes.len()]);
    }

    pub fn append(&mut self, other: &Entries) {
        (0..other.len())
            .map(|index| other.get(index))
            .for_each(|(key, value)| self.push(key, value));
    }

    pub fn truncate(&mut self, len: usize) {
        self.bounds.truncate(len);
        self.bytes.truncate(self.bounds.last().map_or(0, |bounds| bounds[2]));
    }

    /// The room that the entries take in pages.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.len() * ENTRY_OVERHEAD
    }

    /// Whether there are entries, but too few to be worth a page.
    pub fn is_sparse(&self) -> bool {
        (1..CAPACITY / 3).contains(&self.size())
    }

    /// Divides the entries evenly among about as few pages as hold them.
    pub fn pages(&self) -> impl Iterator<Item = Range<usize>> {
        let (mut next, mut rest) = (0, self.size());
        std::iter::from_fn(move || {
            let target = rest.checked_div(rest.div_ceil(CAPACITY))?;
            let (first, mut size) = (next, 0);
            while size < target {
                let [start, _, end] = self.bounds[next];
                let grown = size + end - start + ENTRY_OVERHEAD;
                if grown > CAPACITY {
                    break;
                }
                (size, next) = (grown, next + 1);
            }
            rest -= size;
            Some(first..next)
        })
    }
}
