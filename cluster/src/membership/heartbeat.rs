//! Heartbeats, which both find dead nodes and fence them.
//!
//! An answer promises not to go on without the asker for a while, and a node serves only while it
//! holds such a promise from every other. The next epoch has one of those in it, and becomes active
//! only when that one's promise has run out. So etcd is needed to change the chain, not to use it.

use std::rc::Rc;
use std::time::Duration;

use format::cluster::Run;
use protocol::cluster::Message;
use runtime::replica::{Standing, uptime};
use tracing::error;

use super::verdict::{self, Seen};
use super::{Peer, dial, with_peer};
use crate::End;
use crate::node::Node;

const TICK: Duration = Duration::from_millis(200);
/// How long a promise binds its giver.
pub const PROMISE: Duration = Duration::from_millis(2000);
/// How long its taker relies on it, from when it asked. The rest allows for the rates of clocks.
const RELIED_ON: Duration = Duration::from_millis(1900);
/// A node that has itself stood still for this long cannot blame the others for their silence.
const STALL: Duration = Duration::from_millis(800);

/// A node that has not followed into an epoch by then cannot reach etcd, and counts as silent.
const FOLLOWING: Duration = Duration::from_secs(2);
/// The heartbeats for which a node's device may hold up another node. A donor waits four times as
/// many for the next request.
const STUCK_TICKS: u32 = 150;

pub async fn beat(node: Rc<Node>) {
    let mut last = node.reactor.now();
    while !node.has_ended() {
        let now = node.reactor.now();
        if now > std::mem::replace(&mut last, now) + STALL {
            node.others().for_each(|run| with_peer(&node, run, |peer| peer.heard = now));
            node.registry.refresh();
        }
        let is_stuck = node.replica.tick() > STUCK_TICKS;
        if is_stuck {
            // The process cannot end, and give its reason, until the device answers.
            error!(event = "stuck", "this node's device is stuck, so it leaves the cluster");
        }
        if is_stuck || node.replica.is_halted() {
            return node.fail("this node's device has failed or is stuck, so it has left the cluster; check the device, then serve it again");
        }
        send(&node);
        dial::missing(&node);
        judge(&node, now);
        give_up_on_epoch(&node, now);
        node.sessions.borrow_mut().tick(4 * STUCK_TICKS);
        note_outages(&node);
        node.changed.notify();
        node.reactor.sleep(TICK).await;
    }
}

pub fn send(node: &Node) {
    let (clock, stable) = (uptime().as_nanos() as u64, node.chain.borrow().stable);
    let peers = node.net.borrow().peers();
    peers.into_iter().for_each(|peer| node.send(peer, &Message::Ping { clock, stable }));
}

pub fn ping(node: &Node, from: Run, clock: u64, promise: bool) {
    if promise {
        node.membership.borrow_mut().promises.insert(from, uptime() + PROMISE);
    }
    node.send(from, &Message::Pong { clock, promise });
}

pub fn pong(node: &Node, from: Run, clock: u64, is_current: bool, promise: bool) {
    let now = node.reactor.now();
    let counts = is_current
        || node.membership.borrow().view.as_ref().is_some_and(|view| now < view.began + FOLLOWING);
    with_peer(node, from, |peer| {
        peer.heard = if counts { now } else { peer.heard };
        if promise && is_current {
            peer.horizon = peer.horizon.max(Duration::from_nanos(clock).min(uptime()) + RELIED_ON);
        }
    });
    renew(node, node.replica.standing());
}

/// A node that has stopped serving needs no promise kept.
pub fn leaving(node: &Node, from: Run) {
    node.membership.borrow_mut().promises.remove(&from);
    with_peer(node, from, |peer| peer.has_left = true);
    judge(node, node.reactor.now());
}

/// Sets the node's standing, with the horizon that its promises give.
pub fn renew(node: &Node, standing: Standing) {
    let least =
        |peers: &rustc_hash::FxHashMap<Run, Peer>| peers.values().map(|it| it.horizon).min();
    let Some(least) = node.membership.borrow().view.as_ref().map(|view| least(&view.peers)) else {
        return;
    };
    // A node that was alone had no horizon.
    let earlier = Some(standing.horizon).filter(|&it| it != Duration::MAX).unwrap_or_else(uptime);
    let horizon = least.map_or(Duration::MAX, |least| least.max(earlier));
    node.replica.set_standing(Standing { horizon, ..standing });
    note_outages(node);
}

fn note_outages(node: &Node) {
    let (standing, [reads, writes]) = (node.replica.standing(), node.outages.get());
    let since = |serves: bool, before: Option<Duration>| {
        (!serves).then(|| before.unwrap_or(node.reactor.now()))
    };
    node.outages.set([
        since(standing.serves(), reads),
        since(standing.serves() && standing.writable, writes),
    ]);
}

/// Sees to an epoch that cannot go on, and that nobody ends.
fn give_up_on_epoch(node: &Node, now: Duration) {
    let membership = node.membership.borrow();
    let Some((began, broken)) = membership.view.as_ref().map(|view| (view.began, view.broken))
    else {
        return;
    };
    let is_stranded = !membership.is_whole && now > began + verdict::JOINING + PROMISE;
    drop(membership);
    if is_stranded {
        node.finish(End::Expelled);
    } else if broken.is_some_and(|(first, _)| now > first + PROMISE) {
        // Requests may be waiting for what the link lost, and this has them run out of patience.
        renew(node, Standing { active: false, ..node.replica.standing() });
    }
}

fn judge(node: &Node, now: Duration) {
    let proposal = {
        let membership = node.membership.borrow();
        let Some(view) = membership.view.as_ref().filter(|_| membership.etcd_error.is_none())
        else {
            return;
        };
        let seen = |run: Run| match view.peers.get(&run) {
            Some(peer) => Seen {
                silence: now.saturating_sub(peer.heard),
                has_left: peer.has_left,
                is_joining: view.record.is_joining(run) && !peer.ready,
            },
            None => Seen { is_joining: !membership.is_whole, ..Seen::default() },
        };
        let chain: Vec<Seen> = view.record.chain.iter().map(|member| seen(member.run)).collect();
        let (place, ago) =
            (view.record.place_of(node.run).unwrap_or(0), |then| now.saturating_sub(then));
        let Some(stays) = verdict::stayers(
            &chain,
            place,
            ago(view.began),
            view.broken.map(|(_, last)| ago(last)),
        ) else {
            return;
        };
        let stayers = view.record.chain.iter().zip(stays).filter(|it| it.1).map(|it| it.0.clone());
        view.record.followed_by(stayers.collect(), false)
    };
    super::propose_next(node, proposal);
}
