//! Who is in the chain. Each change is a new epoch, which one node proposes to etcd and all follow.

pub mod dial;
pub mod enter;
mod flush;
mod found;
pub mod heartbeat;
pub mod history;
mod lookup;
mod verdict;

use std::rc::Rc;
use std::time::Duration;

use format::cluster::{MAX_EPOCH, Member, Record, Run};
use protocol::cluster::Flushed;
use runtime::Errno;
use rustc_hash::FxHashMap;
use tracing::{info, warn};

use crate::End;
use crate::etcd::Stored;
use crate::leases::Arbiter;
use crate::node::Node;

const NO_EPOCHS: &str = "the cluster has used up its epochs; serve this device with --leave-cluster, and copy its files to a new cluster";

fn device_failed(errno: Errno) -> String {
    format!("this node's device has failed: {errno}")
}

#[derive(Default)]
pub struct Membership {
    /// The latest that etcd has told.
    pub stored: Option<Stored>,
    pub etcd_error: Option<String>,
    /// etcd has yet to answer a proposal.
    pub proposing: bool,
    /// The epoch that this node is in.
    pub view: Option<View>,
    /// Until what [`uptime`](runtime::replica::uptime) it has promised not to go on without each node.
    promises: FxHashMap<Run, Duration>,
    pub dialler: dial::Dialler,
    /// Its device holds all that has ever been acknowledged.
    pub is_whole: bool,
    pub has_served: bool,
    /// What it is waiting for, until then.
    pub awaits: Option<String>,
}

pub struct View {
    pub record: Record,
    /// The node after this one, or the head after the tail.
    pub successor: Run,
    began: Duration,
    /// When a link within the chain first and last went down. Only a new epoch makes up for what that lost.
    pub broken: Option<(Duration, Duration)>,
    /// The rest of the chain.
    pub peers: FxHashMap<Run, Peer>,
}

#[derive(Default)]
pub struct Peer {
    /// When it last answered a heartbeat, on the reactor's clock.
    heard: Duration,
    /// Until what uptime it will not go on without this node.
    horizon: Duration,
    has_left: bool,
    /// It has spoken in this epoch.
    is_here: bool,
    pub flushed: Option<Flushed>,
    pub ready: bool,
}

impl Membership {
    pub fn record(&self) -> Option<&Record> {
        self.stored.as_ref()?.record.as_ref()?.as_ref().ok()
    }
}

pub fn with_peer(node: &Node, run: Run, change: impl FnOnce(&mut Peer)) {
    node.membership
        .borrow_mut()
        .view
        .as_mut()
        .and_then(|view| view.peers.get_mut(&run))
        .map(change);
}

/// Says what a node that has yet to serve is waiting for, in the log and in its status.
pub fn awaits(node: &Node, what: String) {
    let awaits = &mut node.membership.borrow_mut().awaits;
    if awaits.as_ref() != Some(&what) {
        info!(event = "joining", "{what}");
        *awaits = Some(what);
    }
}

/// Takes in what another node brings into the epoch.
pub fn flushed(node: &Node, from: Run, flushed: Flushed) {
    let epoch = node.membership.borrow().view.as_ref().map(|view| view.record.identify());
    if epoch == Some(flushed.epoch) {
        with_peer(node, from, |peer| peer.flushed = Some(flushed));
    }
}

/// Takes note of a frame, and says whether it is from a node of this one's chain and epoch.
pub fn hear(node: &Node, from: Run, epoch: u64) -> bool {
    let membership = &mut *node.membership.borrow_mut();
    if epoch > membership.record().map_or(0, |record| record.epoch) {
        node.registry.refresh();
    }
    let Some(view) = membership.view.as_mut().filter(|view| view.record.epoch == epoch) else {
        return false;
    };
    from == node.run || view.peers.get_mut(&from).map(|peer| peer.is_here = true).is_some()
}

pub fn link_down(node: &Node, peer: Run) {
    if let Some(view) =
        node.membership.borrow_mut().view.as_mut().filter(|it| it.peers.contains_key(&peer))
    {
        let now = node.reactor.now();
        view.broken = Some((view.broken.map_or(now, |(first, _)| first), now));
    }
}

/// Proposes to replace what etcd has `stored`, unless a proposal is under way.
fn propose_over(node: &Node, stored: &Stored, record: Record) {
    if record.epoch > MAX_EPOCH {
        return node.fail(NO_EPOCHS);
    }
    if !std::mem::replace(&mut node.membership.borrow_mut().proposing, true) {
        node.registry.propose(stored, record);
    }
}

/// Proposes the epoch that follows the node's own, if that is what etcd last held.
fn propose_next(node: &Node, record: Record) {
    let stored = {
        let membership = node.membership.borrow();
        let is_next = membership.record().is_some_and(|last| last.epoch + 1 == record.epoch);
        membership.stored.clone().filter(|_| is_next)
    };
    stored.inspect(|stored| propose_over(node, stored, record));
}

/// Proposes to add a node that has nearly caught up, if `epoch` is the present one and is active.
pub fn admit(node: &Node, epoch: u64, member: Member) {
    let next = node.membership.borrow().view.as_ref().map(|View { record, .. }| {
        record.followed_by([&record.chain[..], &[member]].concat(), true)
    });
    let fits = |record: &Record| record.is_valid() && record.epoch == epoch + 1;
    if let Some(record) = next.filter(fits).filter(|_| node.replica.standing().serves()) {
        propose_next(node, record);
    }
}

/// Takes in an answer of etcd's.
pub fn learn(node: &Rc<Node>, answer: Result<Stored, String>, proposed: bool) {
    node.membership.borrow_mut().proposing &= !proposed;
    let answer = answer.and_then(|stored| history::defend(node, &stored).map(|()| stored));
    let mut membership = node.membership.borrow_mut();
    match (&answer, std::mem::replace(&mut membership.etcd_error, answer.clone().err())) {
        (Err(error), None) => {
            warn!(event = "etcd_down", "etcd cannot be used, so the chain cannot change: {error}")
        }
        (Ok(_), Some(_)) => {
            info!(event = "etcd_up", "etcd answers again");
            // The sides of a split start their race anew, so that the larger still wins.
            let lately = node.reactor.now().saturating_sub(verdict::DEAD);
            membership
                .view
                .iter_mut()
                .flat_map(|view| view.peers.values_mut())
                .for_each(|peer| peer.heard = peer.heard.max(lately));
        }
        _ => {}
    }
    let Ok(stored) = answer else { return };
    membership.stored = Some(stored);
    let (record, was_in) = (membership.record().cloned(), membership.view.is_some());
    drop(membership);
    let Some(record) = record.filter(|it| it.epoch > node.epoch.get() && !node.has_ended()) else {
        return;
    };
    match record.place_of(node.run) {
        Some(place) => adopt(node, record, place),
        None if was_in => {
            warn!(event = "expelled", "epoch {} has gone on without this node", record.epoch);
            node.finish(End::Expelled);
        }
        None => {}
    }
}

/// Ends the epoch that the node is in, and begins that of `record`.
fn adopt(node: &Rc<Node>, record: Record, place: usize) {
    info!(event = "epoch", "epoch {} has the chain {}", record.epoch, record.names().join(" > "));
    let (now, epoch, mut membership) =
        (node.reactor.now(), record.epoch, node.membership.borrow_mut());
    let mut before = membership.view.take().map(|view| view.peers).unwrap_or_default();
    let carry_over = |run: Run| {
        let (heard, has_left) =
            before.remove(&run).map_or((now, false), |it| (it.heard, it.has_left));
        (run, Peer { heard, has_left, ..Peer::default() })
    };
    let members: Vec<Run> = record.chain.iter().map(|member| member.run).collect();
    let peers = members.iter().copied().filter(|&run| run != node.run).map(carry_over).collect();
    let successor = members[(place + 1) % members.len()];
    membership.view = Some(View { record, successor, began: now, broken: None, peers });
    drop(membership);

    node.epoch.set(epoch);
    heartbeat::renew(node, runtime::replica::Standing { active: false, ..node.replica.standing() });
    node.chain.borrow_mut().interrupt(node.others());
    node.arbiter.replace(Arbiter::new(if place == 0 { members } else { Vec::new() }));
    // The last heartbeat tells a node that has been left out to look into etcd.
    heartbeat::send(node);
    before.into_keys().for_each(|gone| node.net.borrow_mut().close(gone));
    node.reactor.spawn(flush::run(node.clone(), epoch));
}
