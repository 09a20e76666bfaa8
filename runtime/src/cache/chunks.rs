//! The cached chunks of one block map. Every read and write looks one up several times, so that is
//! a search among a few groups and then a count of bits.

use std::ops::Range;

use format::item::ChunkIndex;

use super::Mapping;

const GROUP: u64 = u64::BITS as u64;

/// Ordered by index.
#[derive(Default)]
pub struct Chunks(Vec<Group>);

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
        self.0.is_empty()
    }

    #[inline]
    fn group(&self, index: ChunkIndex) -> Result<usize, usize> {
        let number = index.0 / GROUP;
        // Unless the file is sparse or cached in part, a group's number is its place.
        if self.0.get(number as usize).is_some_and(|group| group.number == number) {
            return Ok(number as usize);
        }
        self.0.binary_search_by_key(&number, |group| group.number)
    }

    #[inline]
    fn find(&self, index: ChunkIndex) -> Option<(usize, usize)> {
        let at = self.group(index).ok()?;
        (self.0[at].present & bit(index) != 0).then(|| (at, self.0[at].rank(index)))
    }

    pub fn contains(&self, index: ChunkIndex) -> bool {
        self.find(index).is_some()
    }

    #[inline]
    pub fn get(&self, index: ChunkIndex) -> Option<&Mapping> {
        self.find(index).map(|(at, rank)| &*self.0[at].mappings[rank])
    }

    #[inline]
    pub fn get_mut(&mut self, index: ChunkIndex) -> Option<&mut Mapping> {
        self.find(index).map(|(at, rank)| &mut *self.0[at].mappings[rank])
    }

    /// Adds a chunk that is not there.
    pub fn insert(&mut self, index: ChunkIndex, mapping: Box<Mapping>) {
        let alone = |mapping| Group {
            number: index.0 / GROUP,
            present: bit(index),
            mappings: vec![mapping],
        };
        match self.group(index) {
            Ok(at) => {
                let group = &mut self.0[at];
                assert!(group.present & bit(index) == 0, "the chunk is cached already");
                group.mappings.insert(group.rank(index), mapping);
                group.present |= bit(index);
            }
            // Most files never have a second group.
            Err(_) if self.0.is_empty() => self.0 = vec![alone(mapping)],
            Err(at) => self.0.insert(at, alone(mapping)),
        }
    }

    pub fn remove(&mut self, index: ChunkIndex) -> Option<Box<Mapping>> {
        let (at, rank) = self.find(index)?;
        let group = &mut self.0[at];
        let mapping = group.mappings.remove(rank);
        group.present &= !bit(index);
        if group.present == 0 {
            self.0.remove(at);
        }
        Some(mapping)
    }

    pub fn range(&self, range: Range<ChunkIndex>) -> impl Iterator<Item = (ChunkIndex, &Mapping)> {
        let (Ok(first) | Err(first)) = self.group(range.start);
        let all = self.0[first..].iter().flat_map(|group| group.indices().zip(&group.mappings));
        all.skip_while(move |&(index, _)| index < range.start)
            .take_while(move |&(index, _)| index < range.end)
            .map(|(index, mapping)| (index, &**mapping))
    }

    /// Removes the chunks from `first` on, and hands each to `gone`.
    pub fn truncate(&mut self, first: ChunkIndex, mut gone: impl FnMut(ChunkIndex, &mut Mapping)) {
        let last =
            |group: &Group| ChunkIndex(group.number * GROUP + u64::from(group.present.ilog2()));
        while let Some(index) = self.0.last().map(last).filter(|&index| index >= first) {
            gone(index, &mut self.remove(index).expect("it is the last"));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_is_an_ordered_map(steps in prop::collection::vec((0..20u32, 0..300u64, 0..300u64), 0..200)) {
            let (mut chunks, mut model) = (Chunks::default(), BTreeMap::new());
            for (dirty, (action, index, len)) in (0..).zip(steps) {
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
