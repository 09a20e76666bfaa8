//! This node's chunks: cutting them, sending them, and hearing that they have arrived.

use std::rc::Rc;
use std::time::Duration;

use format::cluster::Run;
use protocol::cluster::{ChunkHead, Lane, Message};
use runtime::Errno;

use super::Kept;
use crate::leases;
use crate::node::Node;

/// How long changes gather, when no `fsync` waits for them and they fill no chunk.
const LINGER: Duration = Duration::from_millis(2);
/// A longer chunk would hold up heartbeats and leases, and is worth compressing.
const URGENT_BYTES: usize = 64 << 10;

pub fn spawn(node: &Rc<Node>) {
    for all in [false, true] {
        let node = node.clone();
        node.reactor.clone().spawn(async move {
            while !node.has_ended() {
                node.replica.news().until(|| node.replica.has_chunk(all) || node.has_ended()).await;
                if all {
                    node.reactor.sleep(LINGER).await;
                }
                send(&node, all);
                leases::shed(&node);
            }
        });
    }
}

/// Sends the chunks that are full, or `all` changes, and gives the number of the last chunk. Between
/// epochs they are only kept.
pub fn send(node: &Node, all: bool) -> u64 {
    while let Some(chunk) = node.replica.take_chunk(all) {
        node.counts.borrow_mut().changed_bytes += chunk.bytes.len() as u64;
        let kept = {
            let chain = &mut *node.chain.borrow_mut();
            chain.last += 1;
            let head = ChunkHead { origin: node.run, seq: chain.last, inflated: None };
            let kept = Kept { head, bytes: chunk.bytes.into() };
            chain.own.push_back((kept.clone(), chunk.weight));
            kept
        };
        if node.replica.standing().active {
            transmit(node, &kept);
        }
    }
    node.chain.borrow().last
}

fn transmit(node: &Node, kept: &Kept) {
    if node.chain.borrow().acks.is_empty() {
        return advance(node, kept.head.seq);
    }
    let compressing = kept.bytes.len() > URGENT_BYTES
        && node
            .chain
            .borrow_mut()
            .compressor
            .as_mut()
            .is_some_and(|it| it.offer(node.epoch.get(), kept));
    if !compressing {
        start(node, kept.head, &kept.bytes);
    }
}

/// A compressor has finished with a chunk.
pub fn compressed(node: &Node, epoch: u64, seq: u64, bytes: Option<Vec<u8>>) {
    let kept = {
        let chain = &mut *node.chain.borrow_mut();
        chain.compressor.iter_mut().for_each(|it| it.note_outcome(bytes.is_some()));
        chain.own.iter().find(|it| it.0.head.seq == seq).map(|it| it.0.clone())
    };
    let Some(Kept { head, bytes: plain }) = kept.filter(|_| epoch == node.epoch.get()) else {
        return;
    };
    match bytes {
        Some(bytes) => {
            start(node, ChunkHead { inflated: Some(plain.len() as u32), ..head }, &bytes)
        }
        None => start(node, head, &plain),
    }
}

fn start(node: &Node, head: ChunkHead, bytes: &[u8]) {
    node.counts.borrow_mut().sent_bytes += bytes.len() as u64;
    let stable = node.chain.borrow().stable;
    to_successor(node, head, stable, bytes);
}

/// Sends a chunk to the next node, unless that is where it came from.
pub(super) fn to_successor(node: &Node, head: ChunkHead, stable: u64, bytes: &[u8]) {
    let successor = node.membership.borrow().view.as_ref().map(|view| view.successor);
    if let Some(next) = successor.filter(|&next| next != head.origin) {
        let lane = if bytes.len() > URGENT_BYTES || head.inflated.is_some() {
            Lane::Bulk
        } else {
            Lane::Urgent
        };
        node.send_on(next, lane, &Message::Chunk { head, stable }, bytes);
    }
}

pub fn acknowledged(node: &Node, from: Run, seq: u64) {
    let least = {
        let chain = &mut *node.chain.borrow_mut();
        let Some(acked) = chain.acks.get_mut(&from) else { return };
        *acked = seq.clamp(*acked, chain.last);
        chain.acks.values().copied().min()
    };
    least.into_iter().for_each(|least| advance(node, least));
}

/// Every node has the chunks up to `seq`.
fn advance(node: &Node, seq: u64) {
    let chain = &mut *node.chain.borrow_mut();
    chain.stable = chain.stable.max(seq);
    if node.replica.standing().writable {
        chain.durable = chain.stable;
    }
    let count = chain.own.partition_point(|(kept, _)| kept.head.seq <= seq);
    node.replica.acknowledge(chain.own.drain(..count).map(|it| it.1).sum());
    node.changed.notify();
}

/// An epoch has become active, in which every node has this one's chunks up to `floor` durably.
pub fn resume(node: &Node, floor: u64) {
    let others: Vec<Run> = node.others().collect();
    {
        let chain = &mut *node.chain.borrow_mut();
        chain.acks = others.iter().map(|&peer| (peer, floor)).collect();
        chain.streams.retain(|origin, _| others.contains(origin));
    }
    advance(node, floor);
    let waiting: Vec<Kept> = node.chain.borrow().own.iter().map(|it| it.0.clone()).collect();
    waiting.iter().for_each(|kept| transmit(node, kept));
}

/// Waits until every node has applied this one's changes so far. Says whether it is still `epoch`.
pub async fn settle(node: &Node, epoch: u64) -> bool {
    let seq = send(node, true);
    node.within(epoch, || node.chain.borrow().stable >= seq).await
}

/// Waits until every close and `fsync` that has returned on any node has arrived here.
pub async fn barrier(node: &Rc<Node>) -> Result<(), Errno> {
    loop {
        node.patiently(false, || node.replica.standing().serves()).await?;
        let epoch = node.epoch.get();
        let calls: Vec<_> = node
            .others()
            .map(|peer| node.call(peer, Lane::Urgent, |id| Message::Barrier { id }))
            .collect();
        let passed = || calls.iter().all(|call| call.is_answered());
        node.patiently(false, || passed() || node.epoch.get() != epoch).await?;
        if passed() {
            return Ok(());
        }
    }
}

pub fn pass_barrier(node: &Rc<Node>, asker: Run, id: u64) {
    let (node, epoch) = (node.clone(), node.epoch.get());
    node.clone().oblige(asker, async move {
        if node.replica.catch_up_seals().await.is_ok() && settle(&node, epoch).await {
            node.send(asker, &Message::Passed { id });
        }
    });
}
