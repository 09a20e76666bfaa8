//! Moving leases between nodes. The head asks all the others to yield. A node that held a lease
//! answers once its changes are on every node, so the asker starts from the latest version.

mod arbiter;

use std::rc::Rc;

use format::Ino;
use protocol::cluster::{Frame, Lane, Message, Want};
use runtime::Errno;

use crate::chain::outgoing;
use crate::node::Node;
pub use arbiter::Arbiter;

/// Until this is dropped, no other node gets these leases.
pub struct Turn {
    node: Rc<Node>,
    epoch: u64,
    number: u64,
    wants: Vec<Want>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        let node = &self.node;
        if node.epoch.get() == self.epoch {
            let free =
                self.wants.iter().map(|want| want.ino).filter(|&ino| !node.replica.owns(ino));
            node.send(node.head(), &Message::Done { turn: self.number, free: free.collect() });
        }
    }
}

/// Gives `None` if the epoch has ended first.
pub async fn obtain(node: &Rc<Node>, wants: Vec<Want>) -> Result<Option<Turn>, Errno> {
    node.patiently(false, || node.replica.standing().active).await?;
    node.counts.borrow_mut().lease_requests += 1;
    let epoch = node.epoch.get();
    let call =
        node.call(node.head(), Lane::Urgent, |id| Message::Request { id, wants: wants.clone() });
    node.patiently(false, || call.is_answered() || node.epoch.get() != epoch).await?;
    let Some(Message::Grant { turn: number, .. }) =
        call.take().map(|it| it.message).filter(|_| node.epoch.get() == epoch)
    else {
        return Ok(None);
    };
    wants.iter().for_each(|&want| node.replica.take(want));
    Ok(Some(Turn { node: node.clone(), epoch, number, wants }))
}

pub fn granted(node: &Node, id: u64, turn: u64, frame: Frame) {
    if !node.reply(node.head(), id, frame) {
        node.send(node.head(), &Message::Done { turn, free: Vec::new() });
    }
}

pub fn freed(node: &Node, inodes: &[Ino]) {
    inodes.iter().for_each(|&ino| node.replica.take(Want { ino, write: false }));
}

/// Lets go of `wants`, and says whether that is done within `epoch`.
async fn release(node: &Node, epoch: u64, wants: &[Want]) -> bool {
    let (is_current, mut held) = (|| node.epoch.get() == epoch, false);
    for &want in wants {
        match node.replica.give_up(want, is_current).await {
            Ok(was_held) => held |= was_held,
            Err(errno) => node.fail(format!("this node cannot give up a lease: {errno}")),
        }
        node.reactor.breathe().await;
    }
    if held { outgoing::settle(node, epoch).await } else { is_current() }
}

pub fn give_up(node: &Rc<Node>, turn: u64, wants: Vec<Want>) {
    let (node, epoch) = (node.clone(), node.epoch.get());
    node.clone().oblige(node.head(), async move {
        if release(&node, epoch, &wants).await {
            node.send(node.head(), &Message::Yielded { turn });
        }
    });
}

/// Gives back the oldest leases if there are too many, so that no node's table grows without bound.
pub fn shed(node: &Rc<Node>) {
    let surplus = node.replica.take_surplus();
    if !surplus.is_empty() {
        let (node, wants) =
            (node.clone(), surplus.into_iter().map(|ino| Want { ino, write: false }).collect());
        node.reactor.clone().spawn(async move {
            if let Ok(Some(turn)) = obtain(&node, wants).await {
                release(&node, turn.epoch, &turn.wants).await;
            }
        });
    }
}

pub fn arbitrate(node: &Node, step: impl FnOnce(&mut Arbiter)) {
    let mut arbiter = node.arbiter.borrow_mut();
    step(&mut arbiter);
    arbiter.outgoing.drain(..).for_each(|(to, message)| node.send(to, &message));
}
