//! Chain replication. Each node's chunks go round the chain from that node, their origin, on. A node
//! passes a chunk on before it applies it, and acknowledges it straight to its origin. A chunk is
//! stable once every node has applied it. Until then all keep it, since its origin may die first.
//!
//! The chunks of one origin are applied in order, by one task at a time. A lease moves only when all
//! that was changed under it is stable. So chunks of different origins that are on their way never
//! touch the same inode, and can be applied in any order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use format::cluster::Run;
use protocol::cluster::ChunkHead;
use rustc_hash::FxHashMap;

/// Far more than the largest window, so an origin that goes past it does not keep to the protocol.
const MAX_KEPT_BYTES: usize = 512 << 20;

#[derive(Clone)]
pub struct Chunk {
    pub head: ChunkHead,
    pub bytes: Arc<Vec<u8>>,
}

/// What the driver has to do about a chunk that has arrived.
#[derive(Debug, PartialEq, Eq)]
pub enum Receipt {
    Nothing,
    /// Start a task that applies the origin's chunks.
    Apply,
    /// Close the link to the origin, which has sent too much.
    Overflow,
}

pub struct Chain {
    run: Run,
    /// The node after this one, or the head after the tail.
    successor: Option<Run>,
    /// The number of this node's last chunk.
    last: u64,
    /// Every node has applied its chunks up to this one.
    stable: u64,
    /// The same, in a chain that has the minimum number of copies.
    durable: u64,
    /// Its chunks after `stable`, each with its weight in the window.
    unstable: VecDeque<(Chunk, u64)>,
    /// How far each other node has acknowledged them, while the epoch is active.
    acks: FxHashMap<Run, u64>,
    streams: FxHashMap<Run, Stream>,
}

/// The chunks of one other origin.
#[derive(Default)]
struct Stream {
    /// All up to this one have arrived.
    received: u64,
    applied: u64,
    /// By number, since the two connections and the compressors can reorder them.
    kept: BTreeMap<u64, Chunk>,
    is_being_applied: bool,
}

/// Changes of epoch.
impl Chain {
    pub fn new(run: Run) -> Chain {
        Chain {
            run,
            successor: None,
            last: 0,
            stable: 0,
            durable: 0,
            unstable: VecDeque::new(),
            acks: FxHashMap::default(),
            streams: FxHashMap::default(),
        }
    }

    /// An epoch of `members` begins. A chunk behind a gap is dropped: nobody has acknowledged it,
    /// and if its origin is alive it comes again.
    pub fn begin_epoch(&mut self, members: &[Run]) {
        let place = members.iter().position(|&it| it == self.run).expect("the node is a member");
        self.successor = Some(members[(place + 1) % members.len()]);
        self.acks.clear();
        for &other in members.iter().filter(|&&it| it != self.run) {
            self.streams.entry(other).or_default();
        }
        self.streams.values_mut().for_each(|it| drop(it.kept.split_off(&(it.received + 1))));
    }

    /// Every chunk that this node keeps, and how far those go for each origin.
    pub fn snapshot(&self) -> (Vec<Chunk>, Vec<(Run, u64)>) {
        let theirs = self.streams.values().flat_map(|it| it.kept.range(..=it.received));
        let kept = self.unstable().chain(theirs.map(|(_, chunk)| chunk)).cloned().collect();
        let received = self.streams.iter().map(|(&origin, it)| (origin, it.received));
        (kept, received.filter(|&(_, seq)| seq > 0).chain([(self.run, self.last)]).collect())
    }

    /// Whether an origin's chunks up to `seq` are applied. An origin that this node does not know
    /// was settled by an earlier epoch.
    pub fn has_applied(&self, origin: Run, seq: u64) -> bool {
        self.streams.get(&origin).is_none_or(|it| it.applied >= seq)
    }

    /// This node is catching up, and copies the outcome of an origin's chunks up to `seq`.
    pub fn skip_to(&mut self, origin: Run, seq: u64) {
        let stream = self.streams.entry(origin).or_default();
        stream.received = stream.received.max(seq);
        stream.applied = stream.applied.max(seq);
    }

    /// The epoch becomes active, and `others` have this node's chunks up to `flushed` durably.
    pub fn activate(&mut self, others: &[Run], flushed: u64) {
        self.acks = others.iter().map(|&peer| (peer, flushed)).collect();
        self.streams.retain(|origin, _| others.contains(origin));
    }

    /// Where a chunk goes from here, unless it has been all the way round.
    pub fn next_hop(&self, origin: Run) -> Option<Run> {
        self.successor.filter(|&next| next != origin)
    }
}

/// This node's chunks.
impl Chain {
    /// Numbers a chunk, and keeps it.
    pub fn append(&mut self, bytes: Vec<u8>, weight: u64) -> Chunk {
        self.last += 1;
        let head = ChunkHead { origin: self.run, seq: self.last, inflated: None };
        let chunk = Chunk { head, bytes: bytes.into() };
        self.unstable.push_back((chunk.clone(), weight));
        chunk
    }

    /// Whether there is nobody to wait for, in an epoch that is active.
    pub fn is_alone(&self) -> bool {
        self.acks.is_empty()
    }

    /// Takes in an acknowledgement, and gives the last chunk that every node has acknowledged.
    pub fn acknowledge(&mut self, from: Run, seq: u64) -> Option<u64> {
        let acked = self.acks.get_mut(&from)?;
        *acked = seq.clamp(*acked, self.last);
        self.acks.values().copied().min()
    }

    /// Lets go of the chunks up to `seq`, and gives their weight. They count as durable only if the
    /// chain `has_min_copies`.
    pub fn stabilize(&mut self, seq: u64, has_min_copies: bool) -> u64 {
        let is_acknowledged = seq <= self.last && self.acks.values().all(|&acked| acked >= seq);
        assert!(is_acknowledged, "some node may lack chunk {seq}");
        self.stable = self.stable.max(seq);
        if has_min_copies {
            self.durable = self.stable;
        }
        let count = self.unstable.partition_point(|(chunk, _)| chunk.head.seq <= seq);
        self.unstable.drain(..count).map(|(_, weight)| weight).sum()
    }

    pub fn last(&self) -> u64 {
        self.last
    }

    pub fn stable(&self) -> u64 {
        self.stable
    }

    /// Whether an `fsync` that waits for chunk `seq` may return.
    pub fn is_durable(&self, seq: u64) -> bool {
        self.durable >= seq
    }

    pub fn unstable(&self) -> impl Iterator<Item = &Chunk> {
        self.unstable.iter().map(|(chunk, _)| chunk)
    }

    /// The weight of the chunks that `peer` has not acknowledged.
    pub fn lag_of(&self, peer: Run) -> u64 {
        let Some(&acked) = self.acks.get(&peer) else { return 0 };
        self.unstable.iter().filter(|(chunk, _)| chunk.head.seq > acked).map(|it| it.1).sum()
    }
}

/// The chunks of other nodes.
impl Chain {
    pub fn accepts(&self, origin: Run) -> bool {
        origin != self.run && self.streams.contains_key(&origin)
    }

    pub fn receive(&mut self, head: ChunkHead, bytes: Vec<u8>) -> Receipt {
        let Some(stream) = self.streams.get_mut(&head.origin).filter(|it| head.seq > it.received)
        else {
            return Receipt::Nothing;
        };
        let held = || stream.kept.values().map(|it| it.bytes.len() + 128).sum::<usize>();
        if stream.kept.len() % 256 == 255 && held() > MAX_KEPT_BYTES {
            return Receipt::Overflow;
        }
        stream.kept.insert(head.seq, Chunk { head, bytes: bytes.into() });
        while stream.kept.contains_key(&(stream.received + 1)) {
            stream.received += 1;
        }
        if stream.is_being_applied || stream.applied >= stream.received {
            return Receipt::Nothing;
        }
        stream.is_being_applied = true;
        Receipt::Apply
    }

    /// The last chunk of `origin` that has been applied.
    pub fn applied(&self, origin: Run) -> u64 {
        self.streams.get(&origin).map_or(0, |it| it.applied)
    }

    /// The chunk of `origin` that follows `seq`, if it and all before it have arrived.
    pub fn after(&self, origin: Run, seq: u64) -> Option<Chunk> {
        self.streams.get(&origin).filter(|it| seq < it.received)?.kept.get(&(seq + 1)).cloned()
    }

    /// The task has applied the chunks of `origin` up to `seq`. Says whether it has to go on.
    pub fn finish_batch(&mut self, origin: Run, seq: u64) -> bool {
        let has_more = self.after(origin, seq).is_some();
        if let Some(stream) = self.streams.get_mut(&origin) {
            stream.applied = seq;
            stream.is_being_applied = has_more;
        }
        has_more
    }

    /// Lets go of the chunks that `origin` says are stable, as far as this node has applied them.
    pub fn trim(&mut self, origin: Run, stable: u64) {
        let Some(Stream { kept, applied, .. }) = self.streams.get_mut(&origin) else { return };
        while let Some(first) = kept.first_entry().filter(|it| *it.key() <= stable.min(*applied)) {
            first.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MEMBERS: [Run; 3] = [Run(1), Run(2), Run(3)];

    fn head_of_three() -> Chain {
        let mut chain = Chain::new(Run(1));
        chain.begin_epoch(&MEMBERS);
        chain.activate(&MEMBERS[1..], 0);
        chain
    }

    #[test]
    fn a_chunk_is_durable_once_all_of_a_long_enough_chain_have_it() {
        let mut chain = head_of_three();
        chain.append(Vec::new(), 10);
        assert_eq!(chain.acknowledge(Run(2), 99), Some(0));
        assert_eq!(chain.acknowledge(Run(4), 1), None);
        assert_eq!(chain.acknowledge(Run(3), 1), Some(1));
        assert_eq!((chain.stabilize(1, false), chain.is_durable(1)), (10, false));
        assert_eq!((chain.stabilize(1, true), chain.is_durable(1)), (0, true));
    }

    #[test]
    fn chunks_are_applied_in_order_and_kept_until_they_are_applied_and_stable() {
        let mut chain = head_of_three();
        let receipts = [2, 1, 3, 5]
            .map(|seq| chain.receive(ChunkHead { origin: Run(2), seq, inflated: None }, vec![]));
        assert_eq!(
            receipts,
            [Receipt::Nothing, Receipt::Apply, Receipt::Nothing, Receipt::Nothing]
        );
        assert!(chain.finish_batch(Run(2), 1) && chain.after(Run(2), 4).is_none());
        chain.trim(Run(2), 3);
        chain.begin_epoch(&[Run(1), Run(3)]);
        let (kept, received) = chain.snapshot();
        assert_eq!(Vec::from_iter(kept.iter().map(|it| it.head.seq)), [2, 3]);
        assert_eq!(received, [(Run(2), 3), (Run(1), 0)]);
    }
}
