//! Keeping to one history when etcd does not, as after a restore from a snapshot.
//!
//! A device records each epoch before that becomes active, and its node follows only a record that
//! leads on from there. A node that may hold writes which the record's chain lacks also marks the
//! record as disputed, since the nodes of that chain may have no other way to learn that they are
//! stale. A chain that is still running knows that it is the latest, and writes its record back.

use std::time::Duration;

use format::cluster::{Membership, Mismatch, Objection, Record};
use runtime::Errno;
use runtime::replica::uptime;
use tracing::warn;

use super::{View, propose_over};
use crate::End;
use crate::etcd::Stored;
use crate::node::Node;

/// How long a node that leaves waits to see the chain go on without it, and how often it looks.
const LAST_LOOK: (Duration, Duration) = (Duration::from_secs(1), Duration::from_millis(20));

pub const WAY_ON: &str = "to go on, stop every node, delete the cluster's key in etcd, serve the device with the newest files with --found, and only then wipe the others (see \"If etcd loses its record or goes back\" in cluster.md)";

/// Records on the device that the node is in the epoch of `record`.
pub async fn remember_entry(node: &Node, record: &Record) -> Result<(), Errno> {
    node.replica.amend_membership(|membership| enter(node, record, membership)).await
}

/// What [`remember_entry`] changes.
pub fn enter(node: &Node, record: &Record, membership: &mut Membership) {
    // The other nodes may have a lower --min-copies than this one.
    let may_write = record.chain.len() > 1 || node.config.min_copies == 1;
    if may_write && record.epoch > membership.epochs.written.number {
        membership.epochs.written = record.identify();
    }
    membership.see(record);
    membership.had_found_flag = node.config.found;
}

/// Records on the device that the cluster has reached `record`.
pub async fn remember_sight(node: &Node, record: &Record) -> Result<(), Errno> {
    node.replica.amend_membership(|membership| membership.see(record)).await
}

/// Has a node that has ended record the epoch that leaves it out. It then knows that its device is
/// stale, even if etcd forgets that.
pub async fn remember_departure(node: &Node) -> Result<(), Errno> {
    let deadline = node.reactor.now() + LAST_LOOK.0;
    loop {
        let (later, may_come) = {
            let membership = node.membership.borrow();
            let Some(view) = &membership.view else { return Ok(()) };
            let has_others = view.peers.values().any(|peer| !peer.has_left);
            (
                membership.record().filter(|it| it.place_of(node.run).is_none()).cloned(),
                has_others && membership.etcd_error.is_none(),
            )
        };
        match later {
            Some(record) => return remember_sight(node, &record).await,
            None if !may_come || node.reactor.now() > deadline => return Ok(()),
            None => node.registry.refresh(),
        }
        node.reactor.sleep(LAST_LOOK.1).await;
    }
}

/// Takes in an answer of etcd's that comes after the node has ended.
pub fn learn_late(node: &Node, stored: Stored) {
    let membership = &mut *node.membership.borrow_mut();
    let Some((view, Some(Ok(record)))) = membership.view.as_ref().zip(Some(&stored.record)) else {
        return;
    };
    if record.cluster == view.record.cluster && record.follows(view.record.identify()).is_ok() {
        membership.stored = Some(stored);
    }
}

/// Marks the record, unless some node has done so.
pub fn dispute(node: &Node, stored: &Stored) {
    if let Some(Ok(record @ Record { disputed_by: None, .. })) = &stored.record {
        let disputed_by = Some(node.config.node.clone());
        propose_over(node, stored, Record { disputed_by, ..record.clone() });
    }
}

/// Checks an answer of etcd's against the epoch that the node is in, and acts on a difference.
/// Gives the reason why the record cannot be used.
pub fn defend(node: &Node, stored: &Stored) -> Result<(), String> {
    let (own, is_latest) = match &node.membership.borrow().view {
        Some(view) => (view.record.clone(), is_latest(view)),
        None => return Ok(()),
    };
    let problem = match &stored.record {
        None => "it has lost the cluster's record".to_owned(),
        Some(Err(what)) => return Err(format!("the cluster's record {what}")),
        Some(Ok(record)) if record.cluster != own.cluster => {
            return Err("another cluster has taken this one's name; stop the nodes of that one and delete the key, and this chain writes its record back".into());
        }
        Some(Ok(record)) => match record.follows(own.identify()) {
            Ok(()) => {
                heed_dispute(node, record);
                return Ok(());
            }
            Err(Mismatch::Older) if own.follows(record.identify()) != Err(Mismatch::Forked) => {
                format!("it has gone back from epoch {} to {}", own.epoch, record.epoch)
            }
            Err(_) => return Err(meet_fork(node, stored, record)),
        },
    };
    if !is_latest {
        return Err(format!("{problem}, and not every node of the chain answers; {WAY_ON}"));
    }
    if !node.membership.borrow().proposing {
        warn!(event = "record_lost", "writing epoch {} back to etcd: {problem}", own.epoch);
        propose_over(node, stored, Record { disputed_by: None, ..own });
    }
    Err(problem)
}

/// Whether no later epoch can have become active: each other node has either left, or promised not
/// to go on without this one.
fn is_latest(view: &View) -> bool {
    view.peers.values().all(|peer| peer.has_left || peer.horizon > uptime())
}

/// A chain that takes writes goes on, with a warning. Any other starts again, and is then judged by
/// what its devices remember.
fn meet_fork(node: &Node, stored: &Stored, record: &Record) -> String {
    let (standing, chain) = (node.replica.standing(), record.names().join(" > "));
    if standing.serves() && standing.writable {
        dispute(node, stored);
    } else {
        node.finish(End::Expelled);
    }
    format!(
        "its record (epoch {}, with the chain {chain}) is of another history than this node's; stop the nodes of that chain and delete the key, and this chain writes its record back",
        record.epoch
    )
}

/// A chain that only reads has nothing to lose by stopping, and would serve stale files.
fn heed_dispute(node: &Node, record: &Record) {
    let Some(reason) = disputed(record) else { return };
    if record.chain.len() < node.config.min_copies {
        node.fail(reason);
    } else if node.membership.borrow().record() != Some(record) {
        warn!(event = "disputed", "{reason}");
    }
}

/// What a mark on the record means, if it has one.
pub fn disputed(record: &Record) -> Option<String> {
    let name = record.disputed_by.as_ref()?;
    Some(format!(
        "the node {name} may have writes that the chain of epoch {} lacks, so etcd must have been restored from a snapshot; {WAY_ON}",
        record.epoch
    ))
}

/// What a device remembers, for the operator who has to choose among devices.
pub fn describe(Membership { copy, epochs, .. }: &Membership) -> String {
    let (written, seen, chain) = (epochs.written.number, epochs.seen.number, epochs.names());
    let state = match (copy, written) {
        (0, _) => "was still catching up".into(),
        (_, 0) => "has recorded no epoch with writes".into(),
        _ => format!("last took writes in epoch {written}"),
    };
    match seen {
        0 => format!("this device {state}"),
        _ => format!(
            "this device {state}, and knows of epoch {seen} with the chain {}",
            chain.join(" > ")
        ),
    }
}

/// Why the node refuses `record`, and the way on.
pub fn explain(objection: Objection, membership: &Membership, record: &Record) -> String {
    let (epoch, device) = (objection.epoch, describe(membership));
    let cause = match objection.mismatch {
        Mismatch::Older => {
            format!("is older than this device's epoch {epoch}, as after a restore of etcd")
        }
        Mismatch::Forked => {
            format!(
                "is of another history than this device's epoch {epoch}, as after a restore of etcd"
            )
        }
        Mismatch::Unlisted => format!(
            "is not known to follow from this device's epoch {epoch}: either etcd has been restored, or the device was replaced long ago and can be wiped"
        ),
    };
    format!(
        "the record in etcd (epoch {}, with the chain {}) {cause}; {device}, and its files are left as they are; {WAY_ON}",
        record.epoch,
        record.names().join(" > ")
    )
}
