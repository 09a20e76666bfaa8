//! The free space of a ring.

/// A transaction is never split: if it does not fit at the end, it leaves a gap there and starts
/// the ring. One block, the sentinel, always stays free, so `head == tail` means empty.
#[derive(Clone, Debug)]
pub struct RingSpace {
    blocks: u64,
    /// The end of the newest transaction.
    head: u64,
    /// The end of the newest that has been released.
    tail: u64,
    transactions: u64,
    max_transactions: u64,
}

impl RingSpace {
    pub fn new(blocks: u64, max_transactions: u64) -> RingSpace {
        RingSpace { blocks, head: 0, tail: 0, transactions: 0, max_transactions }
    }

    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// How full the ring is, in blocks. It is full when it has no room or its most transactions.
    pub fn used(&self) -> u64 {
        self.occupied().max(self.transactions * self.blocks / self.max_transactions)
    }

    /// The blocks in use, with any gap.
    pub fn occupied(&self) -> u64 {
        if self.head >= self.tail {
            self.head - self.tail
        } else {
            self.blocks - self.tail + self.head
        }
    }

    /// Where `blocks` would go, if there is room.
    pub fn fit(&self, blocks: u64) -> Option<u64> {
        if self.transactions == self.max_transactions {
            None
        } else if self.head < self.tail {
            (self.head + blocks < self.tail).then_some(self.head)
        } else if self.head + blocks <= self.blocks && self.occupied() + blocks < self.blocks {
            Some(self.head)
        } else {
            (blocks < self.tail).then_some(0)
        }
    }

    pub fn reserve(&mut self, blocks: u64) -> Option<u64> {
        let start = self.fit(blocks)?;
        self.head = start + blocks;
        self.transactions += 1;
        Some(start)
    }

    /// Frees the oldest transaction, which ends at `end`.
    pub fn release(&mut self, end: u64) {
        self.tail = end;
        self.transactions -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn transactions_never_overlap_and_an_empty_ring_takes_any(
            steps in prop::collection::vec(prop::option::weighted(0.6, 1..=16u64), 0..300),
        ) {
            let (mut ring, mut live) = (RingSpace::new(64, 16), VecDeque::<(u64, u64)>::new());
            for step in steps {
                match step.map(|blocks| (blocks, ring.reserve(blocks))) {
                    Some((blocks, Some(start))) => {
                        let end = start + blocks;
                        prop_assert!(end <= 64 && live.iter().all(|&(from, to)| end <= from || to <= start));
                        live.push_back((start, end));
                    }
                    Some((_, None)) => prop_assert!(!live.is_empty()),
                    None => live.pop_front().into_iter().for_each(|(_, end)| ring.release(end)),
                }
                prop_assert_eq!(ring.used() == 0, live.is_empty());
                prop_assert!(ring.occupied() < 64 && live.len() <= 16);
                prop_assert!(ring.used() >= 4 * live.len() as u64);
            }
        }
    }
}
