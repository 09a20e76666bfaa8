//! Persistent memory at one moment, and what crashes make of it. A clone is cheap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;

const PAGE: usize = 4096;
const LINE: usize = 64;
const WORD: usize = 8;

/// Copy-on-write bytes.
#[derive(Clone)]
struct Image(Rc<Vec<Rc<[u8; PAGE]>>>);

/// Cuts `len` bytes from `offset` at each multiple of `unit`: where each piece goes, and which bytes.
fn pieces(offset: usize, len: usize, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (offset / unit..(offset + len).div_ceil(unit)).map(move |index| {
        let (start, end) = ((index * unit).max(offset), ((index + 1) * unit).min(offset + len));
        (start, start - offset..end - offset)
    })
}

impl Image {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        for (at, part) in pieces(offset, bytes.len(), PAGE) {
            let page = Rc::make_mut(&mut Rc::make_mut(&mut self.0)[at / PAGE]);
            page[at % PAGE..][..part.len()].copy_from_slice(&bytes[part]);
        }
    }
}

/// One file. A fence covers only its own file's stores, as `msync` does.
#[derive(Clone)]
pub struct Memory {
    visible: Image,
    durable: Image,
    unfenced: Vec<(usize, Rc<[u8]>)>,
}

impl Memory {
    pub fn zeroed(len: usize) -> Memory {
        let shared = Rc::new([0; PAGE]);
        let zeros = Image(Rc::new(vec![shared; len / PAGE]));
        Memory { visible: zeros.clone(), durable: zeros, unfenced: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.visible.0.len() * PAGE
    }

    pub fn read(&self, offset: usize, into: &mut [u8]) {
        for (at, part) in pieces(offset, into.len(), PAGE) {
            into[part.clone()]
                .copy_from_slice(&self.visible.0[at / PAGE][at % PAGE..][..part.len()]);
        }
    }

    pub fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.visible.write(offset, bytes);
        self.unfenced.push((offset, bytes.into()));
    }

    pub fn fence(&mut self) {
        self.durable = self.visible.clone();
        self.unfenced.clear();
    }

    /// Keeps those pieces of the unfenced stores, each within one `unit`, that `keeps` chooses.
    fn power_cut(&mut self, unit: usize, mut keeps: impl FnMut() -> bool) {
        for (offset, bytes) in std::mem::take(&mut self.unfenced) {
            for (at, part) in pieces(offset, bytes.len(), unit).filter(|_| keeps()) {
                self.durable.write(at, &bytes[part]);
            }
        }
        self.visible = self.durable.clone();
    }
}

/// A directory of logs, by id.
#[derive(Clone, Default)]
pub struct Files(pub BTreeMap<u64, Memory>);

impl Files {
    /// The files after a power cut, each of which loses its unfenced stores in its own way.
    pub fn power_cut(&self, rng: &mut Rng) -> Files {
        let mut files = self.clone();
        for memory in files.0.values_mut().filter(|memory| !memory.unfenced.is_empty()) {
            let unit = [WORD, WORD, LINE, usize::MAX][rng.usize(..4)];
            let each =
                memory.unfenced.iter().map(|(at, bytes)| pieces(*at, bytes.len(), unit).count());
            let count = each.sum::<usize>().max(1);
            // The last store is the one that a missing fence lets overtake the others.
            let odd = if rng.bool() { count - 1 } else { rng.usize(..count) };
            let (shape, mut seen) = (rng.u8(..6), 0);
            memory.power_cut(unit, || {
                seen += 1;
                match shape {
                    0 => false,
                    1 => true,
                    2 => seen - 1 == odd,
                    3 => seen - 1 != odd,
                    _ => rng.bool(),
                }
            });
        }
        files
    }
}
