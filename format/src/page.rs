//! A page of the metadata tree: sorted keys, each with a value or, above the leaves, a child.

use std::cmp::Ordering;

use crate::codec::Reader;
use crate::{BLOCK, Malformed, halves, narrow};

const PAGE_VERSION: u8 = 1;
/// Version, level and count.
const HEADER: usize = 4;
/// The bytes that a page has for its entries.
pub const CAPACITY: usize = BLOCK - HEADER;
/// The bytes that an entry takes beside its key and value: its end and the length of its key.
pub const ENTRY_OVERHEAD: usize = 4;
/// The most that one entry takes, overhead included.
pub const MAX_ENTRY: usize = CAPACITY / 4;
const MAX_LEVEL: u8 = 24;

/// Names a page and vouches for its contents, so that a lost or misdirected write shows too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRef {
    /// Blocks from the start of the metadata region.
    pub page: u32,
    /// The checksum of the whole page.
    pub crc: u32,
}

impl PageRef {
    const LEN: usize = 8;

    /// The value of the parent's entry.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        (u64::from(self.page) | u64::from(self.crc) << 32).to_le_bytes()
    }

    /// Reads the value of an entry of a [`Page`] above the leaves.
    pub fn from_value(value: &[u8]) -> PageRef {
        let word = u64::from_le_bytes(value.try_into().expect("checked when the page was decoded"));
        let [page, crc] = halves(word);
        PageRef { page, crc }
    }
}

/// A page whose structure is sound.
#[derive(Clone, Debug)]
pub struct Page<B>(B);

impl<B: std::ops::Deref<Target = [u8]>> Page<B> {
    /// Checks the structure of one block.
    pub fn decode(block: B) -> Result<Page<B>, Malformed> {
        check(&block).map(|()| Page(block)).ok_or(Malformed("metadata page"))
    }

    /// Wraps a block that [`encode`] has filled.
    pub fn encoded(block: B) -> Page<B> {
        debug_assert!(check(&block).is_some());
        Page(block)
    }

    /// The block.
    pub fn block(&self) -> &B {
        &self.0
    }

    /// 0 for a leaf.
    pub fn level(&self) -> u8 {
        self.0[1]
    }

    /// The number of entries, which is at least 1.
    pub fn count(&self) -> usize {
        self.word(2)
    }

    fn word(&self, at: usize) -> usize {
        u16::from_le_bytes([self.0[at], self.0[at + 1]]).into()
    }

    /// The key and value at `index`.
    pub fn entry(&self, index: usize) -> (&[u8], &[u8]) {
        let start = match index {
            0 => HEADER + 2 * self.count(),
            _ => self.word(HEADER + 2 * (index - 1)),
        };
        self.0[start + 2..self.word(HEADER + 2 * index)].split_at(self.word(start))
    }

    /// The entries in order.
    pub fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        (0..self.count()).map(|index| self.entry(index))
    }

    /// The index of `key`, or else the index that it would have.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            match self.entry(middle).0.cmp(key) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }
}

fn check(block: &[u8]) -> Option<()> {
    let mut header = Reader(block.get(..BLOCK)?);
    header.u8().filter(|&version| version == PAGE_VERSION)?;
    let level = header.u8().filter(|&level| level <= MAX_LEVEL)?;
    let count = usize::from(header.u16().filter(|&count| count > 0)?);
    let (mut start, mut previous): (usize, &[u8]) = (HEADER + 2 * count, &[]);
    for _ in 0..count {
        let end = usize::from(header.u16()?);
        let mut entry = Reader(block[..BLOCK].get(start..end)?);
        let key_len = entry.u16()?;
        let key = entry.bytes(key_len.into())?;
        let fits = key.len() + entry.0.len().max(PageRef::LEN) + ENTRY_OVERHEAD <= MAX_ENTRY;
        if key <= previous || !fits || (level > 0 && entry.0.len() != PageRef::LEN) {
            return None;
        }
        (start, previous) = (end, key);
    }
    Some(())
}

/// Fills `block` with sorted `entries`, which must fit [`CAPACITY`].
pub fn encode<'a>(
    block: &mut [u8],
    level: u8,
    entries: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])>,
) {
    let put = |block: &mut [u8], at: usize, word: usize| {
        block[at..at + 2].copy_from_slice(&narrow::<_, u16>(word).to_le_bytes());
    };
    (block[0], block[1]) = (PAGE_VERSION, level);
    put(block, 2, entries.len());
    let mut at = HEADER + 2 * entries.len();
    for (index, (key, value)) in entries.enumerate() {
        put(block, at, key.len());
        block[at + 2..][..key.len()].copy_from_slice(key);
        block[at + 2 + key.len()..][..value.len()].copy_from_slice(value);
        at += 2 + key.len() + value.len();
        put(block, HEADER + 2 * index, at);
    }
    block[at..BLOCK].fill(0);
}
