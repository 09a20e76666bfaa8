//! What a series of writes and hole punches leaves of one file: the late write wins.

use std::collections::BTreeMap;
use std::ops::Range;

use format::{FileBlock, Heat, Pointer};

/// A stored block.
pub type Version = (Pointer, Heat);

/// Disjoint runs of blocks. An insertion costs a search, plus a step for each run that it removes.
#[derive(Default)]
pub struct RangeTree {
    runs: BTreeMap<u64, Run>,
    versions: Vec<Version>,
}

#[derive(Clone, Copy)]
struct Run {
    end: u64,
    /// The index in `versions` of the first block, or `None` for a hole.
    first: Option<usize>,
}

impl RangeTree {
    /// About how much memory this takes, in bytes.
    pub fn weight(&self) -> usize {
        // The map's first node has room for eleven runs, and most files have one.
        let first_node = if self.runs.is_empty() { 0 } else { 384 };
        first_node + self.runs.len() * 48 + self.versions.capacity() * size_of::<Version>()
    }

    pub fn write(&mut self, start: FileBlock, versions: impl ExactSizeIterator<Item = Version>) {
        let (start, len) = (start.0, versions.len());
        let end = start + len as u64;
        let mut extends = None;
        if let Some((&from, &Run { end: to, first: Some(first) })) =
            self.runs.range(..=start).next_back()
        {
            let at = first + (start.min(to) - from) as usize;
            if end <= to {
                // An overwrite inside one run changes no shape.
                return self.versions[at..at + len]
                    .iter_mut()
                    .zip(versions)
                    .for_each(|(old, new)| *old = new);
            }
            extends = (to == start && at == self.versions.len()).then_some((from, first));
        }
        self.clear(start..end);
        let (from, first) = extends.unwrap_or((start, self.versions.len()));
        self.runs.insert(from, Run { end, first: Some(first) });
        self.versions.extend(versions);
    }

    pub fn punch(&mut self, blocks: Range<FileBlock>) {
        self.clear(blocks.start.0..blocks.end.0);
        self.runs.insert(blocks.start.0, Run { end: blocks.end.0, first: None });
    }

    fn clear(&mut self, range: Range<u64>) {
        self.split(range.start);
        self.split(range.end);
        while let Some((&start, _)) = self.runs.range(range.clone()).next() {
            self.runs.remove(&start);
        }
    }

    /// Makes `at` a boundary between runs.
    fn split(&mut self, at: u64) {
        if let Some((&start, run)) =
            self.runs.range_mut(..at).next_back().filter(|(_, run)| run.end > at)
        {
            let first = run.first.map(|first| first + (at - start) as usize);
            let back = Run { end: std::mem::replace(&mut run.end, at), first };
            self.runs.insert(at, back);
        }
    }

    /// The holes, in order.
    pub fn holes(&self) -> impl Iterator<Item = Range<FileBlock>> {
        let holes = self.runs.iter().filter(|(_, run)| run.first.is_none());
        holes.map(|(&start, run)| FileBlock(start)..FileBlock(run.end))
    }

    pub fn is_hole(&self, block: FileBlock) -> bool {
        let before = self.runs.range(..=block.0).next_back();
        before.is_some_and(|(_, run)| run.first.is_none() && block.0 < run.end)
    }

    /// The blocks that survive, in order.
    pub fn blocks(&self) -> impl Iterator<Item = (FileBlock, Version)> {
        let runs = self.runs.iter().filter_map(|(&start, run)| Some((start..run.end, run.first?)));
        runs.flat_map(|(blocks, first)| {
            blocks.map(FileBlock).zip(self.versions[first..].iter().copied())
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_last_word_on_each_block_survives(
            steps in prop::collection::vec((0..100u64, 1..30u64, prop::bool::weighted(0.8)), 0..60),
        ) {
            let (mut tree, mut model) = (RangeTree::default(), BTreeMap::new());
            for (step, (start, len, write)) in (0..).zip(steps) {
                let version = |block| (Pointer::new(4096 * block, 4096, step), Heat::Warm);
                let blocks = start..start + len;
                model.extend(blocks.clone().map(|block| (FileBlock(block), write.then(|| version(block)))));
                if write {
                    tree.write(FileBlock(start), blocks.map(version).collect::<Vec<_>>().into_iter());
                } else {
                    tree.punch(FileBlock(start)..FileBlock(start + len));
                }
            }
            let written = model.iter().filter_map(|(&block, &version)| Some((block, version?)));
            prop_assert!(tree.blocks().eq(written));
            for block in (0..140).map(FileBlock) {
                let punched = model.get(&block) == Some(&None);
                prop_assert_eq!(tree.is_hole(block), punched);
                prop_assert_eq!(tree.holes().any(|hole| hole.contains(&block)), punched);
            }
        }
    }

    #[test]
    fn appends_and_overwrites_stay_one_run() {
        let mut tree = RangeTree::default();
        for block in (0..1000).chain(0..1000) {
            tree.write(FileBlock(block), [(Pointer::new(4096, 4096, 0), Heat::Warm)].into_iter());
        }
        assert_eq!((tree.runs.len(), tree.versions.len()), (1, 1000));
    }
}
