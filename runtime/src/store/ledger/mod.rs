//! The transactions that are in the two rings, in their one order. A transaction gets its place, is
//! published, is written, becomes durable, and is released by a checkpoint. Writes may complete in
//! any order, but each ring counts as written and durable only from its front, and only a durable
//! front of the one order is ever released.

mod ring;

use std::collections::VecDeque;

use format::transaction::{COMMIT_LEN, HEADER_LEN, Header, Place, Ring};
use format::{BLOCK, BLOCK_BYTES, Extent, Layout, Seq};
use protocol::status;

use super::cost::Cost;
use ring::RingSpace;

pub struct Ledger {
    layout: Layout,
    id: u128,
    epoch: u64,
    rings: [RingLog; 2],
    entries: VecDeque<Entry>,
    checkpointed: Seq,
    /// The sum of the entries' debts.
    debt: Debt,
    /// Whether a transaction with records is waiting for a later one to vouch for it.
    unvouched: bool,
}

struct RingLog {
    space: RingSpace,
    /// Transactions published.
    published: u64,
    /// Of those, how many from the first on have been written; and for each later one, whether it has.
    written: u64,
    writing: VecDeque<bool>,
    /// How many from the first on are durable.
    durable: u64,
    written_blocks: u64,
}

pub struct Entry {
    pub place: Place,
    index: u64,
    pub debt: Debt,
}

/// What a checkpoint will need for some transactions.
#[derive(Clone, Copy, Default)]
pub struct Debt {
    /// Blocks of the main area, by heat.
    pub blocks: [u64; 3],
    pub cost: Cost,
}

/// A transaction that has its place. Only such a one can be published.
#[must_use]
pub struct Fixed {
    pub header: Header,
    pub place: Place,
}

impl Debt {
    pub fn total_blocks(&self) -> u64 {
        self.blocks.iter().sum()
    }

    pub fn add(&mut self, other: &Debt) {
        self.blocks.iter_mut().zip(other.blocks).for_each(|(sum, blocks)| *sum += blocks);
        self.cost += other.cost;
    }

    fn subtract(&mut self, other: &Debt) {
        self.blocks.iter_mut().zip(other.blocks).for_each(|(sum, blocks)| *sum -= blocks);
        self.cost -= other.cost;
    }
}

impl Ledger {
    /// The most memory that the entries take for a device of this layout. Their queue grows by
    /// doubling, and comes to use all of its buffer in turn.
    pub fn memory(layout: &Layout) -> u64 {
        let entries: u64 = Ring::ALL.map(|ring| layout.max_transactions(ring)).iter().sum();
        entries.next_power_of_two() * size_of::<Entry>() as u64
    }

    pub fn new(layout: Layout, id: u128, epoch: u64) -> Ledger {
        let rings = Ring::ALL.map(|ring| RingLog {
            space: RingSpace::new(layout.ring(ring).blocks, layout.max_transactions(ring)),
            published: 0,
            written: 0,
            writing: VecDeque::new(),
            durable: 0,
            written_blocks: 0,
        });
        Ledger {
            layout,
            id,
            epoch,
            rings,
            entries: VecDeque::new(),
            checkpointed: Seq(0),
            debt: Debt::default(),
            unvouched: false,
        }
    }

    fn ring(&self, ring: Ring) -> &RingLog {
        &self.rings[ring as usize]
    }

    pub fn space(&self, ring: Ring) -> &RingSpace {
        &self.ring(ring).space
    }

    /// The transactions of `ring` that have had their turn.
    pub fn published(&self, ring: Ring) -> u64 {
        self.rings[ring as usize].published
    }

    /// How many of those, from the first on, have been written.
    pub fn written(&self, ring: Ring) -> u64 {
        self.rings[ring as usize].written
    }

    /// How many of those, from the first on, are durable.
    pub fn durable(&self, ring: Ring) -> u64 {
        self.rings[ring as usize].durable
    }

    /// What checkpointing every transaction will need.
    pub fn debt(&self) -> &Debt {
        &self.debt
    }

    /// Whether a transaction with records is waiting for a later one to vouch for it.
    pub fn is_unvouched(&self) -> bool {
        self.unvouched
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The drive has applied every transaction before this one.
    pub fn checkpointed(&self) -> Seq {
        self.checkpointed
    }

    pub fn next_seq(&self) -> Seq {
        Seq(self.checkpointed.0 + self.entries.len() as u64)
    }

    /// Reserves the place of the next transaction. Its assembler has waited for room.
    pub fn fix(&mut self, ring: Ring, records_len: usize, blocks: u64, published: u64) -> Fixed {
        assert!(blocks <= self.layout.max_transaction_blocks(ring));
        let header = Header {
            id: self.id,
            epoch: self.epoch,
            ring,
            seq: self.next_seq(),
            index: self.published(ring),
            durable: Ring::ALL.map(|ring| self.durable(ring)),
            published,
            records_len: records_len as u32,
            blocks: blocks as u32,
        };
        let start = self.rings[ring as usize].space.reserve(blocks).expect("there is room");
        let extent = Extent { start: self.layout.ring(ring).start.plus(start), blocks };
        Fixed {
            header,
            place: Place { ring, extent, descriptor_blocks: header.descriptor_blocks() },
        }
    }

    /// Gives a transaction its turn. Later ones are ordered after it, though it is not written yet.
    pub fn publish(&mut self, Fixed { header, place }: Fixed, debt: Debt) {
        assert_eq!(
            header.seq,
            self.next_seq(),
            "transactions are published in the order of their places"
        );
        let all_durable = self.rings.iter().all(|ring| ring.durable == ring.published);
        self.unvouched = header.records_len > 0 || (self.unvouched && !all_durable);
        let ring = &mut self.rings[place.ring as usize];
        ring.published += 1;
        ring.writing.push_back(false);
        ring.written_blocks += place.extent.blocks;
        self.debt.add(&debt);
        self.entries.push_back(Entry { place, index: header.index, debt });
    }

    pub fn mark_written(&mut self, ring: Ring, index: u64) {
        let ring = &mut self.rings[ring as usize];
        let was_written =
            std::mem::replace(&mut ring.writing[(index - ring.written) as usize], true);
        debug_assert!(!was_written, "a transaction is written once");
        while ring.writing.front() == Some(&true) {
            ring.writing.pop_front();
            ring.written += 1;
        }
    }

    pub fn mark_durable(&mut self, ring: Ring, count: u64) {
        let ring = &mut self.rings[ring as usize];
        assert!(count <= ring.written, "a flush covers only what was written before it");
        ring.durable = ring.durable.max(count);
    }

    /// The transactions that may be replayed. One that is not durable yet ends them: it is waited
    /// for, never skipped.
    pub fn ready_prefix(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().take_while(|entry| entry.index < self.ring(entry.place.ring).durable)
    }

    /// Returns the credits of the `count` oldest transactions, and gives their length in blocks.
    pub fn release(&mut self, count: usize) -> u64 {
        let mut blocks = 0;
        for Entry { place, index, debt } in self.entries.drain(..count) {
            assert!(
                index < self.rings[place.ring as usize].durable,
                "only what is durable is checkpointed"
            );
            let end = place.extent.end().0 - self.layout.ring(place.ring).start.0;
            self.rings[place.ring as usize].space.release(end);
            self.debt.subtract(&debt);
            blocks += place.extent.blocks;
        }
        self.checkpointed.0 += count as u64;
        self.unvouched &= !self.entries.is_empty();
        blocks
    }

    /// The bytes of records that may await a transaction. Twice this, for what is recaptured, fills
    /// half of the largest transaction.
    pub fn record_limit(&self) -> u64 {
        let largest = Ring::ALL.map(|ring| self.layout.max_transaction_blocks(ring));
        largest[0].min(largest[1]) * BLOCK_BYTES / 4
    }

    /// The blocks of data that one transaction may hold: the other half, less the header, the
    /// commit and padding.
    pub fn data_limit(&self, ring: Ring) -> usize {
        const _: () = assert!(HEADER_LEN + COMMIT_LEN < BLOCK);
        self.layout.max_transaction_blocks(ring) as usize / 2 - 2
    }

    pub fn status(&self, ring: Ring) -> status::Ring {
        let ring = self.ring(ring);
        status::Ring {
            total_bytes: ring.space.blocks() * BLOCK_BYTES,
            used_bytes: ring.space.occupied() * BLOCK_BYTES,
            transactions: ring.published,
            written_bytes: ring.written_blocks * BLOCK_BYTES,
        }
    }
}

#[cfg(test)]
mod tests {
    use format::Sizes;

    use super::*;

    fn with_staged(count: u64) -> Ledger {
        let mut ledger = Ledger::new(Layout::plan(64 << 20, Sizes::default()).unwrap(), 1, 1);
        for _ in 0..count {
            let fixed = ledger.fix(Ring::Staging, 8, 1, 0);
            ledger.publish(fixed, Debt::default());
        }
        ledger
    }

    #[test]
    fn a_ring_is_written_and_ready_only_from_its_front() {
        let mut ledger = with_staged(3);
        let written = [1, 0, 2].map(|index| {
            ledger.mark_written(Ring::Staging, index);
            ledger.written(Ring::Staging)
        });
        assert_eq!(written, [0, 2, 3]);
        ledger.mark_durable(Ring::Staging, 2);
        assert_eq!(ledger.ready_prefix().count(), 2);
        assert_eq!((ledger.release(2), ledger.checkpointed()), (2, Seq(2)));
    }

    #[test]
    #[should_panic(expected = "only what is durable is checkpointed")]
    fn a_transaction_that_is_not_durable_is_never_released() {
        with_staged(1).release(1);
    }
}
