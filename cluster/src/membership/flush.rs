//! The start of an epoch. Each node sends all the chunks that it keeps to every other. So all end
//! up with the same files, even if some origin has died half-way round the chain.

use std::rc::Rc;

use format::cluster::Record;
use protocol::cluster::{Flushed, Lane, Message};
use runtime::replica::{Standing, uptime};
use tracing::{info, warn};

use super::{View, heartbeat, history};
use crate::catch_up::donor;
use crate::chain::outgoing;
use crate::locks;
use crate::node::Node;

pub async fn run(node: Rc<Node>, epoch: u64) {
    steps(&node, epoch).await;
}

fn view<T>(node: &Node, look: impl FnOnce(&View) -> T) -> T {
    look(node.membership.borrow().view.as_ref().expect("the node is in an epoch"))
}

/// Gives `None` if the epoch ends first. The heartbeat sees to a device that fails.
async fn steps(node: &Node, epoch: u64) -> Option<()> {
    let until =
        async |condition: &dyn Fn() -> bool| node.within(epoch, condition).await.then_some(());
    node.replica.quiesce().await.ok()?;
    let has_waited = || {
        let (members, promises) = (node.members(), &mut node.membership.borrow_mut().promises);
        promises.retain(|_, until| *until > uptime());
        promises.keys().all(|run| members.contains(run))
    };
    until(&has_waited).await?;
    let record = view(node, |view| view.record.clone());

    until(&|| {
        view(node, |view| {
            view.peers.iter().all(|(&run, it)| it.is_here && node.net.borrow().is_up(run))
        })
    })
    .await?;
    let (own, floor) = hand_out(node, &record);
    until(&|| view(node, |view| view.peers.values().all(|peer| peer.flushed.is_some()))).await?;
    let theirs: Vec<Flushed> =
        view(node, |view| view.peers.values().filter_map(|peer| peer.flushed.clone()).collect());
    let received = || theirs.iter().flat_map(|it| &it.received).filter(|it| it.0 != node.run);
    if record.is_joining(node.run) {
        received().for_each(|&(origin, seq)| node.chain.borrow_mut().skip_to(origin, seq));
    }
    until(&|| received().all(|&(origin, seq)| node.chain.borrow().has_applied(origin, seq)))
        .await?;
    until(&|| node.membership.borrow().is_whole).await?;
    node.replica.commit().await.ok()?;
    history::remember_entry(node, &record).await.ok()?;
    until(&|| true).await?;

    let first = record.first_ino(record.place_of(node.run)?);
    let foreign = theirs.iter().flat_map(|it| it.owned.iter().copied());
    node.replica.begin_epoch(&node.members(), first, reserve(node, &record), foreign);
    let locks = theirs.iter().chain([&own]).flat_map(|it| it.locks.iter().copied());
    node.locks.borrow_mut().all = locks.filter(|_| node.head() == node.run).collect();
    node.broadcast(&Message::Ready);
    heartbeat::send(node);
    until(&|| view(node, |view| view.peers.values().all(|peer| peer.ready))).await?;
    activate(node, &record, floor);
    Some(())
}

/// Sends what this node has to the others. Also gives the last of its own chunks.
fn hand_out(node: &Node, record: &Record) -> (Flushed, u64) {
    let floor = outgoing::send(node, true);
    let (kept, received) = node.chain.borrow().snapshot(node.run);
    let own = Flushed {
        epoch: record.identify(),
        received,
        owned: node.replica.owned(),
        locks: node.locks.borrow().own.iter().collect(),
    };
    for peer in node.others() {
        // A joining node copies the outcome.
        for chunk in kept.iter().filter(|it| it.head.origin != peer && !record.is_joining(peer)) {
            node.send_on(peer, Lane::Bulk, &Message::Kept(chunk.head), &chunk.bytes);
        }
        node.send_on(peer, Lane::Bulk, &Message::Flushed(own.clone()), &[]);
    }
    (own, floor)
}

/// The space that this node keeps free: what its device has more than the smallest, and what the
/// others may have written that it has not heard of.
fn reserve(node: &Node, record: &Record) -> u64 {
    let own = node.replica.measure().2;
    let least = record.chain.iter().map(|member| member.capacity).fold(own, u64::min);
    own - least + (node.config.window * (record.chain.len() as u64 - 1)).min(least / 4)
}

fn activate(node: &Node, record: &Record, floor: u64) {
    let (copies, least) = (record.chain.len(), node.config.min_copies);
    heartbeat::renew(
        node,
        Standing { active: true, writable: copies >= least, ..node.replica.standing() },
    );
    outgoing::resume(node, floor);
    locks::resume(node);
    donor::graduate(node);
    if !std::mem::replace(&mut node.membership.borrow_mut().has_served, true) {
        node.counts.borrow_mut().catch_up_bytes = node.net.borrow().traffic();
    }
    match copies >= least {
        true => {
            info!(event = "writable", "serving in epoch {}, with {copies} copies", record.epoch)
        }
        false => warn!(
            event = "read_only",
            "serving only reads in epoch {}: the chain has {copies} of the {least} nodes that --min-copies asks for",
            record.epoch
        ),
    }
    node.changed.notify();
}
