//! Getting into the chain: by founding the cluster, by reviving it, or by catching up with it.

use std::net::TcpListener;
use std::rc::Rc;
use std::time::Duration;

use format::Ino;
use format::cluster::{MAX_EPOCH, MAX_NODES, Member};
use protocol::cluster::{Hello, Lane, VERSION};

use super::heartbeat::PROMISE;
use super::{NO_EPOCHS, awaits, device_failed, dial, found, history, lookup, propose_over};
use crate::End;
use crate::catch_up::{self, Setbacks};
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

async fn steps(node: &Rc<Node>, listener: TcpListener) -> Result<(), String> {
    let (id, next_ino, capacity) = node.replica.measure();
    let (name, address) = (node.config.node.clone(), node.config.address.clone());
    // The founder's copy is named after its file system, in case it dies before it has recorded that.
    let founder = Member { name, address, run: node.run, copy: (id as u64).max(1), capacity };
    let cluster = found::cluster(node, &founder, next_ino).await?;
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
    let old = Member { copy: node.fs.membership().copy, ..founder.clone() };
    let new = Member { copy: random().map_err(|error| error.to_string())?, ..founder };
    join(node, cluster, next_ino, [old, new]).await
}

/// The node is a member as `old` if it revives the cluster, and as `new` if it catches up.
async fn join(
    node: &Rc<Node>,
    cluster: u64,
    next_ino: Ino,
    [old, new]: [Member; 2],
) -> Result<(), String> {
    let (mut last_met, mut setbacks) = (node.reactor.now(), Setbacks::default());
    for attempt in 0.. {
        let asked = node.reactor.now();
        let (stored, record) = lookup::trusted(node, cluster, next_ino).await?;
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
            match catch_up::join(node, &record, donor.run, &new).await {
                Ok(()) => break,
                Err(setback) => setbacks.bear(node, setback, &donor.name).await?,
            }
        } else if has_all && node.reactor.now() > last_met + DESERTED {
            history::disputed(&record).map_or(Ok(()), Err)?;
            propose_over(node, &stored, record.followed_by(vec![old.clone()], false));
        } else {
            awaits(node, absent(node, &down, up.is_empty() && !has_all));
            if !has_all && node.fs.membership().cluster == cluster {
                history::remember_sight(node, &record).await.map_err(device_failed)?;
            }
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
