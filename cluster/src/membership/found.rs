//! Finding the cluster that a device belongs in, or founding it.

use format::Ino;
use format::cluster::{Member, Membership, Record};
use tracing::warn;

use super::history::{self, WAY_ON};
use super::lookup::{self, Grace};
use super::{device_failed, propose_over};
use crate::node::{Node, random};

/// Gives the id of the cluster, once the device either bears it or is blank. `founder` is the node
/// as a first record would have it.
pub async fn cluster(node: &Node, founder: &Member, next_ino: Ino) -> Result<u64, String> {
    let (label, name) = (node.fs.membership(), &node.config.cluster);
    // No epoch that the device has known is used again, so neither is any inode number.
    let first_epoch = Record::first_epoch(next_ino).max(label.epochs.seen.number.saturating_add(1));
    let mut grace = Grace::default();
    let record = loop {
        let stored = match lookup::latest(node).await? {
            (_, Some(record)) => break record,
            (stored, None) => stored,
        };
        if label.cluster != 0 {
            if grace.wait(node, "etcd has no record of the cluster").await {
                continue;
            }
            may_found_anew(node, &label)?;
        }
        let cluster = random().map_err(|error| error.to_string())?;
        propose_over(node, &stored, Record::first(cluster, first_epoch, vec![founder.clone()]));
    };

    let is_founder = record.founding
        && record.epoch >= first_epoch
        && (label.cluster == 0 || label.copy != 0)
        && record.chain.iter().all(|it| (&it.name, it.copy) == (&founder.name, founder.copy));
    let cluster = record.cluster;
    if label.cluster == cluster {
        return Ok(cluster);
    } else if is_founder {
        let founded = Membership { cluster, copy: founder.copy, ..Membership::default() };
        return node.fs.enrol(founded).await.map(|()| cluster).map_err(device_failed);
    } else if label.cluster != 0 {
        return Err(format!(
            "the device holds another file system than the cluster {name}: it is a copy of another cluster, or of an earlier one of that name; {}, and its files are left as they are; if the cluster has all that you need, wipe the device with `csdfs mkfs --force`, and otherwise, {WAY_ON}",
            history::describe(&label)
        ));
    }
    match node.replica.describe(Ino::ROOT).await.map_err(device_failed)? {
        Some(root) if root.len == 0 => Ok(cluster),
        _ => Err(format!(
            "the device holds another file system than the cluster {name}; give a blank one, or wipe this one with `csdfs mkfs --force`"
        )),
    }
}

/// Checks that a device which has been in a cluster may start a new one.
fn may_found_anew(node: &Node, label: &Membership) -> Result<(), String> {
    let (name, device) = (&node.config.cluster, history::describe(label));
    if !node.config.found {
        return Err(format!(
            "the device is a copy of a cluster, but etcd knows none named {name}; check --cluster and --etcd, or start a new cluster with --found from the copy that has the newest files ({device})"
        ));
    } else if label.copy == 0 {
        return Err(
            "the device was still catching up, so it cannot found a cluster; use another node's"
                .into(),
        );
    } else if label.had_found_flag && label.epochs.was_left_out {
        return Err(format!(
            "--found seems to be left over from an earlier start, and the chain has gone on without this node ({device}); take the flag out, and found the cluster from a node of that chain; if all of those are lost, serve this device once with --leave-cluster, and then as a node"
        ));
    }
    warn!(
        event = "founding",
        "founding the cluster {name} anew, so take --found out again; {device}"
    );
    Ok(())
}
