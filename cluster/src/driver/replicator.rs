//! Drives the chain: it sends this node's chunks, and passes on and applies those of the others.

use std::cell::{Ref, RefCell};
use std::rc::Rc;

use format::cluster::Run;
use protocol::cluster::status::Counts;
use protocol::cluster::{Change, ChunkHead, Lane, Message};
use reactor::Handle;
use runtime::Errno;
use runtime::replica::{Replica, Syncs, uptime};

use super::group::Group;
use super::transport::Transport;
use crate::chain::{Chain, Chunk, Receipt};
use crate::compress::{Compressed, Compressor, inflate};
use crate::membership::End;

/// A longer chunk would hold up heartbeats and leases, and is worth compressing.
const URGENT_BYTES: usize = 64 << 10;
/// The most bytes that are applied before they are acknowledged, so that the origin's window moves.
const BATCH_BYTES: usize = 1 << 20;

pub struct Replicator {
    reactor: Handle,
    replica: Rc<Replica>,
    transport: Rc<Transport>,
    group: Rc<Group>,
    chain: RefCell<Chain>,
    compressor: Option<RefCell<Compressor>>,
    counts: RefCell<Counts>,
}

impl Replicator {
    pub fn new(
        reactor: &Handle,
        replica: &Rc<Replica>,
        transport: &Rc<Transport>,
        group: &Rc<Group>,
        compressor: Option<Compressor>,
    ) -> Rc<Replicator> {
        Rc::new(Replicator {
            reactor: reactor.clone(),
            replica: replica.clone(),
            transport: transport.clone(),
            group: group.clone(),
            chain: Chain::new(transport.run()).into(),
            compressor: compressor.map(RefCell::new),
            counts: RefCell::default(),
        })
    }

    pub fn chain(&self) -> Ref<'_, Chain> {
        self.chain.borrow()
    }

    /// The bytes that have been changed, sent and applied, and the threads that compress.
    pub fn work(&self) -> (Counts, usize) {
        (*self.counts.borrow(), self.compressor.as_ref().map_or(0, |it| it.borrow().workers()))
    }

    pub fn begin_epoch(&self, members: &[Run]) {
        self.chain.borrow_mut().begin_epoch(members);
    }

    pub fn skip_to(&self, origin: Run, seq: u64) {
        self.chain.borrow_mut().skip_to(origin, seq);
    }

    /// The epoch has become active, and every node has this one's chunks up to `flushed` durably.
    pub fn activate(&self, flushed: u64) {
        self.chain.borrow_mut().activate(&self.group.others(), flushed);
        self.stabilize(flushed);
        let waiting: Vec<Chunk> = self.chain().unstable().cloned().collect();
        waiting.iter().for_each(|chunk| self.transmit(chunk));
    }

    /// Sends a heartbeat on every link. It also tells how far this node's chunks are stable.
    pub fn send_heartbeats(&self) {
        let clock = u64::try_from(uptime().as_nanos()).expect("it takes centuries to overflow");
        let ping = Message::Ping { clock, stable: self.chain().stable() };
        let peers = self.transport.net().peers();
        peers.into_iter().for_each(|peer| self.transport.send(peer, &ping));
    }

    /// Sends the chunks that are full, or `all` changes, and gives the number of the last chunk.
    /// Between epochs they are only kept.
    pub fn send(&self, all: bool) -> u64 {
        while let Some(cut) = self.replica.take_chunk(all) {
            self.counts.borrow_mut().changed_bytes += cut.bytes.len() as u64;
            let chunk = self.chain.borrow_mut().append(cut.bytes, cut.weight);
            if self.replica.standing().active {
                self.transmit(&chunk);
            }
        }
        self.chain().last()
    }

    fn transmit(&self, chunk: &Chunk) {
        if self.chain().is_alone() {
            return self.stabilize(chunk.head.seq);
        }
        let compressor = self.compressor.as_ref().filter(|_| chunk.bytes.len() > URGENT_BYTES);
        if !compressor.is_some_and(|it| it.borrow_mut().offer(self.group.epoch(), chunk)) {
            self.originate(chunk.head, &chunk.bytes);
        }
    }

    pub fn compressed(&self, Compressed { epoch, seq, bytes }: Compressed) {
        self.compressor.iter().for_each(|it| it.borrow_mut().note_outcome(bytes.is_some()));
        let chunk = self.chain().unstable().find(|it| it.head.seq == seq).cloned();
        let Some(Chunk { head, bytes: plain }) = chunk.filter(|_| epoch == self.group.epoch())
        else {
            return;
        };
        let inflated = Some(u32::try_from(plain.len()).expect("a chunk fits in a frame"));
        match bytes {
            Some(bytes) => self.originate(ChunkHead { inflated, ..head }, &bytes),
            None => self.originate(head, &plain),
        }
    }

    fn originate(&self, head: ChunkHead, bytes: &[u8]) {
        self.counts.borrow_mut().sent_bytes += bytes.len() as u64;
        self.forward(head, self.chain().stable(), bytes);
    }

    fn forward(&self, head: ChunkHead, stable: u64, bytes: &[u8]) {
        let Some(next) = self.chain().next_hop(head.origin) else { return };
        let is_bulk = bytes.len() > URGENT_BYTES || head.inflated.is_some();
        let lane = if is_bulk { Lane::Bulk } else { Lane::Urgent };
        self.transport.send_on(next, lane, &Message::Chunk { head, stable }, bytes);
    }

    pub fn acknowledged(&self, from: Run, seq: u64) {
        let by_all = self.chain.borrow_mut().acknowledge(from, seq);
        by_all.into_iter().for_each(|seq| self.stabilize(seq));
    }

    fn stabilize(&self, seq: u64) {
        let weight = self.chain.borrow_mut().stabilize(seq, self.replica.standing().writable);
        self.replica.acknowledge(weight);
        self.group.notify();
    }

    /// Waits until every node has applied this one's changes so far. Says whether it is still `epoch`.
    pub async fn drain(&self, epoch: u64) -> bool {
        let seq = self.send(true);
        self.group.until_in(epoch, || self.chain().stable() >= seq).await
    }

    /// Waits until every close and `fsync` that has returned on any node has arrived here.
    pub async fn barrier(&self) -> Result<(), Errno> {
        loop {
            self.group.until_or_outage(false, || self.replica.standing().serves()).await?;
            let epoch = self.group.epoch();
            let ask = |peer| self.transport.call(peer, Lane::Urgent, |id| Message::Barrier { id });
            let calls: Vec<_> = self.group.others().into_iter().map(ask).collect();
            let passed = || calls.iter().all(|call| call.is_answered());
            self.group.until_or_outage(false, || passed() || self.group.epoch() != epoch).await?;
            if passed() {
                return Ok(());
            }
        }
    }

    pub fn answer_barrier(self: &Rc<Self>, asker: Run, id: u64) {
        let (this, epoch) = (self.clone(), self.group.epoch());
        self.transport.spawn_for(asker, async move {
            if this.replica.catch_up_seals().await.is_ok() && this.drain(epoch).await {
                this.transport.send(asker, &Message::Passed { id });
            }
        });
    }

    /// Takes in a chunk on its way round the chain, whose origin's chunks are `stable` so far.
    pub fn pass_on(self: &Rc<Self>, head: ChunkHead, stable: u64, bytes: Vec<u8>) {
        if self.chain().accepts(head.origin) {
            self.forward(head, stable, &bytes);
            self.trim(head.origin, stable);
            self.receive(head, bytes);
        }
    }

    pub fn trim(&self, origin: Run, stable: u64) {
        self.chain.borrow_mut().trim(origin, stable);
    }

    pub fn receive(self: &Rc<Self>, head: ChunkHead, bytes: Vec<u8>) {
        let receipt = self.chain.borrow_mut().receive(head, bytes);
        match receipt {
            Receipt::Nothing => {}
            Receipt::Apply => self.reactor.spawn(self.clone().apply_or_end(head.origin)),
            Receipt::Overflow => self.transport.net().close(head.origin),
        }
    }

    async fn apply_or_end(self: Rc<Self>, origin: Run) {
        match self.apply(origin).await {
            Ok(()) => {}
            // Files that have no name but are open here take space that the others think free.
            Err(Errno::NOSPC) => {
                tracing::error!(event = "no_room", "this node has no room for another's change");
                self.group.finish(End::Expelled);
            }
            Err(errno) => {
                self.group.fail(format!("this node cannot repeat another's change: {errno}"))
            }
        }
    }

    /// Applies the chunks of `origin` in batches. A batch is acknowledged only after the `fsync`s
    /// among its changes are durable.
    async fn apply(&self, origin: Run) -> Result<(), Errno> {
        let after = |seq| self.chain().after(origin, seq).filter(|_| !self.group.has_ended());
        let mut seq = self.chain().applied(origin);
        loop {
            let (mut syncs, mut bytes) = (Syncs::default(), 0);
            while let Some(chunk) = after(seq).filter(|_| bytes < BATCH_BYTES) {
                let plain = inflate(&chunk).ok_or(Errno::BADMSG)?;
                let changes = Change::decode_all(&plain).map_err(|_| Errno::BADMSG)?;
                self.replica.apply(origin, &changes, &mut syncs).await?;
                seq += 1;
                bytes += plain.len();
            }
            if !syncs.is_empty() {
                self.replica.sync(syncs).await?;
            }
            self.counts.borrow_mut().applied_bytes += bytes as u64;
            self.transport.send(origin, &Message::Ack { seq });
            self.group.notify();
            if !self.chain.borrow_mut().finish_batch(origin, seq) || self.group.has_ended() {
                return Ok(());
            }
        }
    }
}
