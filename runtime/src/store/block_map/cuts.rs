//! The truncations of one file that the drive may not have applied. What the drive maps from such a
//! cut on is stale.

use format::{FileBlock, Seq};

use crate::store::tenure::UNLOGGED;

/// Each cut with the first transaction that comes after it. Both ascend, since a cut makes the
/// earlier ones above it needless, and is needless itself beside a lower one in its transaction.
#[derive(Default)]
pub struct Cuts(Vec<(FileBlock, Seq)>);

impl Cuts {
    fn applied(&self, checkpointed: Seq) -> usize {
        self.0.partition_point(|&(_, until)| until <= checkpointed)
    }

    /// The lowest cut that the drive has not applied.
    pub fn floor(&self, checkpointed: Seq) -> FileBlock {
        self.0.get(self.applied(checkpointed)).map_or(FileBlock::END, |&(block, _)| block)
    }

    pub fn add(&mut self, cut: FileBlock, checkpointed: Seq) {
        self.0.truncate(self.0.partition_point(|&(block, _)| block < cut));
        self.0.drain(..self.applied(checkpointed));
        if self.0.last().is_none_or(|&(_, until)| until != UNLOGGED) {
            self.0.push((cut, UNLOGGED));
        }
    }

    /// Every cut so far is in a transaction before `next`.
    pub fn logged(&mut self, next: Seq) {
        if let Some((_, until)) = self.0.last_mut() {
            *until = next.min(*until);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_floor_is_the_lowest_pending_cut_and_a_transaction_keeps_one(
            steps in prop::collection::vec((0..4u8, 0..50u64), 0..100),
        ) {
            let (mut cuts, mut model) = (Cuts::default(), Vec::new());
            let (mut checkpointed, mut next) = (0, 0);
            for (action, block) in steps {
                match action {
                    0 => {
                        next += 1;
                        cuts.logged(Seq(next));
                    }
                    1 => checkpointed = next.min(checkpointed + 1),
                    _ => {
                        cuts.add(FileBlock(block), Seq(checkpointed));
                        model.push((FileBlock(block), next));
                        prop_assert!(cuts.0.len() as u64 <= next - checkpointed + 1);
                    }
                }
                let pending = model.iter().filter(|cut| cut.1 >= checkpointed).map(|cut| cut.0);
                prop_assert_eq!(cuts.floor(Seq(checkpointed)), pending.min().unwrap_or(FileBlock::END));
            }
        }
    }
}
