//! The chunks of other nodes: passing them on, applying them in order, and acknowledging them.

use std::borrow::Cow;
use std::rc::Rc;

use format::cluster::Run;
use protocol::cluster::{Change, ChunkHead, Message};
use runtime::Errno;
use runtime::replica::Syncs;

use super::{Kept, outgoing};
use crate::End;
use crate::node::Node;

/// The most bytes that are applied before they are acknowledged, so that the origin's window moves.
const BATCH_BYTES: usize = 1 << 20;

/// Far more than the largest window, so an origin that goes past it does not keep to the protocol.
const MAX_KEPT_BYTES: usize = 512 << 20;

pub fn pass_on(node: &Rc<Node>, head: ChunkHead, all_have: u64, bytes: Vec<u8>) {
    if head.origin != node.run && node.chain.borrow().streams.contains_key(&head.origin) {
        outgoing::to_successor(node, head, all_have, &bytes);
        stable(node, head.origin, all_have);
        receive(node, head, bytes);
    }
}

/// Every node has applied an origin's chunks up to `seq`.
pub fn stable(node: &Node, origin: Run, seq: u64) {
    if let Some(stream) = node.chain.borrow_mut().streams.get_mut(&origin) {
        while let Some(first) =
            stream.kept.first_entry().filter(|it| *it.key() <= seq.min(stream.applied))
        {
            first.remove();
        }
    }
}

pub fn receive(node: &Rc<Node>, head: ChunkHead, bytes: Vec<u8>) {
    let mut chain = node.chain.borrow_mut();
    let Some(stream) = chain.streams.get_mut(&head.origin).filter(|it| head.seq > it.received)
    else {
        return;
    };
    let held = || stream.kept.values().map(|it| it.bytes.len() + 128).sum::<usize>();
    if stream.kept.len() % 256 == 255 && held() > MAX_KEPT_BYTES {
        return node.net.borrow_mut().close(head.origin);
    }
    stream.kept.insert(head.seq, Kept { head, bytes: bytes.into() });
    while stream.kept.contains_key(&(stream.received + 1)) {
        stream.received += 1;
    }
    if stream.applied < stream.received && !std::mem::replace(&mut stream.busy, true) {
        let node = node.clone();
        node.reactor.clone().spawn(async move {
            match apply(&node, head.origin).await {
                Ok(()) => {}
                // Files that have no name but are open here take space that the others think free.
                Err(Errno::NOSPC) => {
                    tracing::error!(
                        event = "no_room",
                        "this node has no room for another's change"
                    );
                    node.finish(End::Expelled);
                }
                Err(errno) => {
                    node.fail(format!("this node cannot repeat another's change: {errno}"))
                }
            }
        });
    }
}

fn next(node: &Node, origin: Run, after: u64) -> Option<Kept> {
    let chain = node.chain.borrow();
    chain
        .streams
        .get(&origin)
        .filter(|it| after < it.received && !node.has_ended())?
        .kept
        .get(&(after + 1))
        .cloned()
}

fn inflate(Kept { head, bytes }: &Kept) -> Option<Cow<'_, [u8]>> {
    let Some(len) = head.inflated.map(|len| len as usize) else {
        return Some(Cow::Borrowed(bytes));
    };
    lz4_flex::decompress(bytes, len).ok().filter(|plain| plain.len() == len).map(Cow::Owned)
}

async fn apply(node: &Node, origin: Run) -> Result<(), Errno> {
    let mut seq = node.chain.borrow().streams.get(&origin).map_or(0, |it| it.applied);
    loop {
        let (mut syncs, mut bytes) = (Syncs::default(), 0);
        while let Some(kept) = next(node, origin, seq).filter(|_| bytes < BATCH_BYTES) {
            let plain = inflate(&kept).ok_or(Errno::BADMSG)?;
            let changes = Change::decode_all(&plain).map_err(|_| Errno::BADMSG)?;
            node.replica.apply(origin, &changes, &mut syncs).await?;
            (seq, bytes) = (seq + 1, bytes + plain.len());
        }
        if !syncs.is_empty() {
            node.replica.sync(syncs).await?;
        }
        node.counts.borrow_mut().applied_bytes += bytes as u64;
        node.send(origin, &Message::Ack { seq });
        node.changed.notify();

        let more = next(node, origin, seq).is_some();
        if let Some(stream) = node.chain.borrow_mut().streams.get_mut(&origin) {
            (stream.applied, stream.busy) = (seq, more);
        }
        if !more {
            return Ok(());
        }
    }
}
