//! Getting into the chain: by founding the cluster, by reviving it, or by catching up with it.

use std::net::TcpListener;
use std::rc::Rc;
use std::time::Duration;

use format::Ino;
use format::cluster::{Hello, Lane, MAX_EPOCH, MAX_NODES, Member, Membership, Record, VERSION};
use runtime::Errno;

use super::heartbeat::PROMISE;
use super::{NO_EPOCHS, awaits, dial, propose};
use crate::End;
use crate::catch_up;
use crate::etcd::Stored;
use crate::net::Greeter;
use crate::node::{Node, random};

/// How long no member must have been within reach before a node revives the cluster. That outlasts
/// the promises of its own last run, which it has forgotten.
const DESERTED: Duration = PROMISE.saturating_add(Duration::from_millis(500));
const RETRY: Duration = Duration::from_millis(100);

pub async fn enter(node: Rc<Node>, listener: TcpListener) {
    if let Err(reason) = steps(&node, listener).await {
        node.fail(reason);
    }
}

fn device_failed(errno: Errno) -> String {
    format!("this node's device has failed: {errno}")
}

/// The latest record and its revision, once etcd has answered and no proposal is under way.
async fn stored(node: &Node) -> Result<(Option<Record>, u64), String> {
    loop {
        let (stored, error) = {
            let membership = node.membership.borrow();
            (
                membership.stored.clone().filter(|_| !membership.proposing),
                membership.etcd_error.clone(),
            )
        };
        match (stored, error) {
            _ if node.has_ended() => return Err(String::new()),
            (Some(Stored { record, revision }), None) => {
                let wrong =
                    |what| format!("the record /csdfs/{} in etcd {what}", node.config.cluster);
                return Ok((record.transpose().map_err(wrong)?, revision));
            }
            (_, Some(error)) => awaits(node, format!("waiting for etcd: {error}")),
            (None, None) => {}
        }
        node.changed.next().await;
    }
}

async fn steps(node: &Rc<Node>, listener: TcpListener) -> Result<(), String> {
    let (id, next_ino, capacity) = node.replica.measure();
    let (name, address, label) =
        (node.config.node.clone(), node.config.address.clone(), node.fs.membership());
    // The founder's copy is named after its file system, in case it dies before it has recorded that.
    let founder = Member { name, address, run: node.run, copy: (id as u64).max(1), capacity };
    let fresh = || random().map_err(|error| error.to_string());

    let record = loop {
        match stored(node).await? {
            (Some(record), _) => break record,
            (None, _) if label.cluster != 0 && !node.config.found => {
                return Err(format!(
                    "the device is a copy of a cluster, but etcd knows none named {}; check --cluster and --etcd, or start a new cluster from this copy with --found",
                    node.config.cluster
                ));
            }
            (None, _) if label.cluster != 0 && label.copy == 0 => {
                return Err("the device was still catching up, so it cannot found a cluster; use another node's".into());
            }
            (None, revision) => {
                let (epoch, chain) = (Record::first_epoch(next_ino), vec![founder.clone()]);
                propose(
                    node,
                    revision,
                    Record {
                        version: Record::VERSION,
                        cluster: fresh()?,
                        epoch,
                        chain,
                        joining: false,
                        founding: true,
                    },
                );
            }
        }
    };
    let cluster = record.cluster;
    let is_founder = record.founding
        && record.chain.iter().all(|it| (&it.name, it.copy) == (&founder.name, founder.copy));
    let copy = match label.cluster == cluster {
        true => label.copy,
        false if is_founder => founder.copy,
        false if label.cluster == 0 && is_blank(node).await.map_err(device_failed)? => 0,
        false => {
            return Err(format!(
                "the device holds another file system than the cluster {}; give a blank one, or wipe this one with `csdfs mkfs --force`",
                node.config.cluster
            ));
        }
    };
    if copy != 0 && label.cluster != cluster {
        node.fs.enrol(Membership { cluster, copy }).await.map_err(device_failed)?;
    }
    let hello = Hello {
        version: VERSION,
        cluster,
        run: node.run,
        lane: Lane::Urgent,
        name: founder.name.clone(),
    };
    let greeter =
        Greeter { hello, identity: node.config.identity.clone(), mailbox: node.mailbox.clone() };
    greeter.accept(listener).map_err(|error| format!("cannot take connections: {error}"))?;
    node.membership.borrow_mut().dialler.greeter = Some(greeter);
    dial::missing(node);
    join(node, Member { copy, ..founder.clone() }, Member { copy: fresh()?, ..founder }).await
}

async fn is_blank(node: &Node) -> Result<bool, Errno> {
    Ok(node.replica.describe(Ino::ROOT).await?.is_some_and(|root| root.len == 0))
}

/// The node is a member as `old` if it revives the cluster, and as `new` if it catches up.
async fn join(node: &Rc<Node>, old: Member, new: Member) -> Result<(), String> {
    let mut last_met = node.reactor.now();
    for attempt in 0.. {
        let asked = node.reactor.now();
        let (Some(record), revision) = stored(node).await? else {
            return Err("the cluster's record has been removed from etcd".into());
        };
        if record.cluster
            != node.membership.borrow().dialler.greeter.as_ref().map_or(0, |it| it.hello.cluster)
        {
            return Err("another cluster has taken this one's name in etcd".into());
        }
        if record.place_of(node.run).is_some() {
            match record.is_joining(node.run) {
                true => node.finish(End::Expelled),
                false => node.membership.borrow_mut().is_whole = true,
            }
            break;
        }
        let (up, down): (Vec<&Member>, Vec<_>) =
            record.chain.iter().partition(|it| node.net.borrow().is_up(it.run));
        if let Some(namesake) = up.iter().find(|it| it.name == new.name) {
            return Err(format!(
                "a node named {} is in the chain already, at {}; choose another --node",
                new.name, namesake.address
            ));
        }
        // While etcd was away, the members could not leave this node out.
        if !up.is_empty() || node.reactor.now() > asked + PROMISE / 2 {
            last_met = node.reactor.now();
        }
        let has_all = old.copy == node.fs.membership().copy
            && record.chain.iter().any(|it| it.copy == old.copy);
        if record.epoch == MAX_EPOCH {
            return Err(NO_EPOCHS.into());
        } else if down.is_empty() && record.chain.len() >= MAX_NODES {
            return Err(format!(
                "the chain has {MAX_NODES} nodes, which is the most; stop one first"
            ));
        } else if down.is_empty() {
            let donor = up[attempt % up.len()];
            awaits(node, format!("catching up from {}", donor.name));
            match catch_up::join(node, donor.run, &new).await {
                Ok(()) => break,
                Err(Errno::NOSPC) => {
                    return Err(
                        "the device is too small for the cluster's files; give it a larger one"
                            .into(),
                    );
                }
                Err(errno) => awaits(
                    node,
                    format!("catching up from {} failed, and starts again: {errno}", donor.name),
                ),
            }
        } else if has_all && node.reactor.now() > last_met + DESERTED {
            propose(node, revision, record.followed_by(vec![old.clone()], false));
        } else {
            awaits(node, absent(node, &down, up.is_empty() && !has_all));
        }
        node.reactor.sleep(RETRY).await;
    }
    node.changed.notify();
    Ok(())
}

fn absent(node: &Node, down: &[&Member], deserted: bool) -> String {
    let errors = &node.membership.borrow().dialler.errors;
    let describe = |it: &&Member| match errors.get(&it.run) {
        Some(error) => format!("{} at {} ({error})", it.name, it.address),
        None => it.name.clone(),
    };
    let names = Vec::from_iter(down.iter().map(describe)).join(", ");
    match deserted {
        true => format!(
            "waiting for a node of the last chain, which alone are sure to have every write: {names}"
        ),
        false => format!("waiting until these answer or are left out: {names}"),
    }
}
