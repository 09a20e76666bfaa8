//! An ordered set of numbers in which neighbours share a word, so that even all of a device's
//! sections take little memory, and a few take little time.

use std::collections::BTreeMap;

#[derive(Default)]
pub struct SparseSet(BTreeMap<u32, u64>);

impl SparseSet {
    pub fn insert(&mut self, number: u32) {
        *self.0.entry(number / u64::BITS).or_default() |= 1 << (number % u64::BITS);
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|(&index, &word)| {
            let bits = (0..u64::BITS).filter(move |bit| word >> bit & 1 == 1);
            bits.map(move |bit| index * u64::BITS + bit)
        })
    }
}

impl Extend<u32> for SparseSet {
    fn extend<I: IntoIterator<Item = u32>>(&mut self, numbers: I) {
        numbers.into_iter().for_each(|number| self.insert(number));
    }
}

impl FromIterator<u32> for SparseSet {
    fn from_iter<I: IntoIterator<Item = u32>>(numbers: I) -> SparseSet {
        let mut set = SparseSet::default();
        set.extend(numbers);
        set
    }
}
