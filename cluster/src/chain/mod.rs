//! Chain replication. Each node's chunks go round the chain from that node on. A node passes a chunk
//! on before it applies it, and acknowledges it straight to its origin.
//!
//! A lease moves only when all that was changed under it is on every node. So chunks of different
//! origins that are on their way never touch the same inode, and can be applied in any order.

mod compress;
pub mod incoming;
pub mod outgoing;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use format::cluster::Run;
use protocol::cluster::ChunkHead;
use rustc_hash::FxHashMap;

use crate::Config;
use crate::mail::Mailbox;
use compress::Compressor;

/// A chunk is kept by every node until all have applied it, since its origin may die first.
#[derive(Clone)]
pub struct Kept {
    pub head: ChunkHead,
    pub bytes: Arc<Vec<u8>>,
}

#[derive(Default)]
pub struct Chain {
    /// This node's last chunk.
    last: u64,
    /// Every node has applied its chunks up to this one.
    pub stable: u64,
    /// The same, in a chain that is long enough.
    pub durable: u64,
    /// Those after `stable`, each with its weight.
    own: VecDeque<(Kept, u64)>,
    /// How far each other node has got, while the epoch is active.
    acks: FxHashMap<Run, u64>,
    streams: FxHashMap<Run, Stream>,
    pub compressor: Option<Compressor>,
}

/// The chunks of one other origin.
#[derive(Default)]
struct Stream {
    /// It has all up to this one.
    received: u64,
    applied: u64,
    /// By number. The two connections and the compressors can reorder them.
    kept: BTreeMap<u64, Kept>,
    /// A task is applying them.
    busy: bool,
}

impl Chain {
    pub fn new(config: &Config, mailbox: &Mailbox) -> Chain {
        Chain {
            compressor: config.compress.then(|| Compressor::new(mailbox.clone(), config.cpus)),
            ..Chain::default()
        }
    }

    /// An epoch ends, and `others` are in the next. A chunk behind a gap is dropped: nobody has
    /// acknowledged it, and if its origin is alive it comes again.
    pub fn interrupt(&mut self, others: impl Iterator<Item = Run>) {
        self.acks.clear();
        others.for_each(|run| _ = self.streams.entry(run).or_default());
        self.streams.values_mut().for_each(|it| drop(it.kept.split_off(&(it.received + 1))));
    }

    /// All that this node has, and how far that goes for each origin.
    pub fn snapshot(&self, own: Run) -> (Vec<Kept>, Vec<(Run, u64)>) {
        let theirs = self
            .streams
            .values()
            .flat_map(|it| it.kept.range(..=it.received).map(|(_, kept)| kept));
        let received =
            self.streams.iter().map(|(&run, it)| (run, it.received)).filter(|it| it.1 > 0);
        (
            self.own.iter().map(|it| &it.0).chain(theirs).cloned().collect(),
            received.chain([(own, self.last)]).collect(),
        )
    }

    /// Whether it has applied an origin's chunks up to `seq`. An origin that it does not know was
    /// settled by an earlier epoch.
    pub fn has_applied(&self, origin: Run, seq: u64) -> bool {
        self.streams.get(&origin).is_none_or(|it| it.applied >= seq)
    }

    /// The node has copied the outcome of an origin's chunks up to `seq`.
    pub fn skip_to(&mut self, origin: Run, seq: u64) {
        let stream = self.streams.entry(origin).or_default();
        (stream.received, stream.applied) = (stream.received.max(seq), stream.applied.max(seq));
    }

    /// The weight of this node's chunks that `peer` has not acknowledged.
    pub fn lag_of(&self, peer: Run) -> u64 {
        let Some(&acked) = self.acks.get(&peer) else { return 0 };
        self.own.iter().filter(|(kept, _)| kept.head.seq > acked).map(|it| it.1).sum()
    }
}
