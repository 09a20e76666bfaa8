//! The cached chunks of one block map. Every read and write looks one up several times, so that is
//! a search among a few groups and then a count of bits.

use std::collections::BTreeMap;
use std::ops::Range;

use format::item::ChunkIndex;

use super::mapping::Mapping;

const GROUP: u64 = u64::BITS as u64;
/// The groups that map the first 8 GiB of a file.
const NEAR: u64 = 1024;

/// Ordered by index.
#[derive(Default)]
pub struct Chunks {
    /// The groups below [`NEAR`]. They are the quickest to find, and too few to be slow to shift.
    near: Vec<Group>,
    /// The others, by number. A sparse file may have one for each block.
    far: BTreeMap<u64, Group>,
}

/// Those of [`GROUP`] neighbouring chunks that are cached, of which there is at least one.
struct Group {
    number: u64,
    present: u64,
    #[expect(clippy::vec_box, reason = "an insertion would move hundreds of bytes for each")]
    mappings: Vec<Box<Mapping>>,
}

fn bit(index: ChunkIndex) -> u64 {
    1 << (index.0 % GROUP)
}

impl Group {
    /// Where in `mappings` a chunk is, or would be.
    fn rank(&self, index: ChunkIndex) -> usize {
        (self.present & (bit(index) - 1)).count_ones() as usize
    }

    #[inline]
    fn find(&self, index: ChunkIndex) -> Option<usize> {
        (self.present & bit(index) != 0).then(|| self.rank(index))
    }

    fn indices(&self) -> impl Iterator<Item = ChunkIndex> + use<> {
        let (first, mut present) = (self.number * GROUP, self.present);
        std::iter::from_fn(move || {
            let next = (present != 0).then(|| first + u64::from(present.trailing_zeros()));
            present &= present.wrapping_sub(1);
            next.map(ChunkIndex)
        })
    }
}

impl Chunks {
    pub fn is_empty(&self) -> bool {
        self.near.is_empty() && self.far.is_empty()
    }

    /// Where in `near` a group is, or would be.
    #[inline]
    fn place(&self, number: u64) -> Result<usize, usize> {
        // Unless the file is sparse or cached in part, a group's number is its place.
        if self.near.get(number as usize).is_some_and(|group| group.number == number) {
            return Ok(number as usize);
        }
        self.near.binary_search_by_key(&number, |group| group.number)
    }

    #[inline]
    fn group(&self, index: ChunkIndex) -> Option<&Group> {
        match index.0 / GROUP {
            number @ ..NEAR => self.place(number).ok().map(|at| &self.near[at]),
            number => self.far.get(&number),
        }
    }

    #[inline]
    fn group_mut(&mut self, index: ChunkIndex) -> Option<&mut Group> {
        match index.0 / GROUP {
            number @ ..NEAR => self.place(number).ok().map(|at| &mut self.near[at]),
            number => self.far.get_mut(&number),
        }
    }

    pub fn contains(&self, index: ChunkIndex) -> bool {
        self.get(index).is_some()
    }

    #[inline]
    pub fn get(&self, index: ChunkIndex) -> Option<&Mapping> {
        let group = self.group(index)?;
        group.find(index).map(|rank| &*group.mappings[rank])
    }

    #[inline]
    pub fn get_mut(&mut self, index: ChunkIndex) -> Option<&mut Mapping> {
        let group = self.group_mut(index)?;
        group.find(index).map(|rank| &mut *group.mappings[rank])
    }

    /// Adds a chunk that is not there.
    pub fn insert(&mut self, index: ChunkIndex, mapping: Box<Mapping>) {
        if let Some(group) = self.group_mut(index) {
            assert!(group.present & bit(index) == 0, "the chunk is cached already");
            group.mappings.insert(group.rank(index), mapping);
            group.present |= bit(index);
            return;
        }
        let number = index.0 / GROUP;
        let group = Group { number, present: bit(index), mappings: vec![mapping] };
        if number >= NEAR {
            self.far.insert(number, group);
        } else if self.near.is_empty() {
            // Most files never have a second group.
            self.near = vec![group];
        } else {
            self.near.insert(self.near.partition_point(|other| other.number < number), group);
        }
    }

    pub fn remove(&mut self, index: ChunkIndex) -> Option<Box<Mapping>> {
        let group = self.group_mut(index)?;
        let mapping = group.mappings.remove(group.find(index)?);
        group.present &= !bit(index);
        if group.present == 0 {
            self.remove_group(index.0 / GROUP);
        }
        Some(mapping)
    }

    fn remove_group(&mut self, number: u64) {
        let Ok(at) = self.place(number) else { return drop(self.far.remove(&number)) };
        self.near.remove(at);
        // The cache counts memory by the chunk, so what an open file no longer needs has to go.
        if self.near.len() < self.near.capacity() / 4 {
            self.near.shrink_to_fit();
        }
    }

    pub fn range(&self, range: Range<ChunkIndex>) -> impl Iterator<Item = (ChunkIndex, &Mapping)> {
        let number = range.start.0 / GROUP;
        let (Ok(first) | Err(first)) = self.place(number);
        let groups = self.near[first..].iter().chain(self.far.range(number..).map(|(_, it)| it));
        let all = groups.flat_map(|group| group.indices().zip(&group.mappings));
        all.skip_while(move |&(index, _)| index < range.start)
            .take_while(move |&(index, _)| index < range.end)
            .map(|(index, mapping)| (index, &**mapping))
    }

    fn last(&self) -> Option<ChunkIndex> {
        let group = self.far.values().next_back().or(self.near.last())?;
        Some(ChunkIndex(group.number * GROUP + u64::from(group.present.ilog2())))
    }

    /// Removes the chunks from `first` on, and hands each to `gone`.
    pub fn truncate(&mut self, first: ChunkIndex, mut gone: impl FnMut(ChunkIndex, &mut Mapping)) {
        while let Some(index) = self.last().filter(|&index| index >= first) {
            gone(index, &mut self.remove(index).expect("it is the last"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_sparse_file_has_few_groups_that_an_insertion_shifts() {
        let mut chunks = Chunks::default();
        (0..5000).rev().for_each(|nth| chunks.insert(ChunkIndex(nth * GROUP), Box::default()));
        assert_eq!((chunks.near.len(), chunks.far.len()), (1024, 3976));
        chunks.truncate(ChunkIndex(1), |_, _| ());
        assert!(chunks.near.capacity() < 8 && chunks.far.is_empty());
    }

    proptest! {
        #[test]
        fn it_is_an_ordered_map(steps in prop::collection::vec((0..20u32, 0..300u64, 0..300u64), 0..200)) {
            let (mut chunks, mut model) = (Chunks::default(), BTreeMap::new());
            for (dirty, (action, index, len)) in (0..).zip(steps) {
                // The last near group is among them.
                let index = index + NEAR * GROUP - 150;
                let (index, end) = (ChunkIndex(index), ChunkIndex(index + len));
                match action {
                    0 => {
                        let mut gone = BTreeMap::new();
                        chunks.truncate(index, |index, mapping| _ = gone.insert(index, mapping.dirty));
                        prop_assert_eq!(gone, model.split_off(&index));
                    }
                    _ if chunks.contains(index) => {
                        prop_assert_eq!(chunks.remove(index).map(|it| it.dirty), model.remove(&index));
                    }
                    _ => {
                        chunks.insert(index, Box::new(Mapping { dirty, ..Mapping::default() }));
                        prop_assert_eq!(model.insert(index, dirty), None);
                    }
                }
                prop_assert_eq!(chunks.get(end).map(|it| &it.dirty), model.get(&end));
                let found = chunks.range(index..end).map(|(index, it)| (index, it.dirty));
                prop_assert!(found.eq(model.range(index..end).map(|(&index, &it)| (index, it))));
                prop_assert_eq!(chunks.is_empty(), model.is_empty());
            }
        }
    }
}
