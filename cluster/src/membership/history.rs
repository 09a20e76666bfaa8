//! Keeping to one history when etcd does not, as after a restore from a snapshot.
//!
//! A device's label, which is the cluster's part of its superblock, records each epoch before that
//! becomes active, and its node follows only a record that leads on from there. A node that may hold
//! writes which the record's chain lacks also marks the record as disputed, since the nodes of that
//! chain may have no other way to learn that they are stale. A chain that is still running knows that
//! it is the latest, and writes its record back.

use format::cluster::{Membership as Label, Mismatch, Objection, Record};

pub const NO_EPOCHS: &str = "the cluster has used up its epochs; serve this device with --leave-cluster, and copy its files to a new cluster";

pub const RECOVERY: &str = "to go on, stop every node, delete the cluster's key in etcd, serve the device with the newest files with --found, and only then wipe the others (see \"If etcd loses its record or goes back\" in cluster.md)";

/// Notes in a device's label that its node is in the epoch of `record`.
pub fn note_entry(label: &mut Label, record: &Record, min_copies: usize, has_found_flag: bool) {
    // The other nodes may have a lower --min-copies than this one.
    let may_write = record.chain.len() > 1 || min_copies == 1;
    if may_write && record.epoch > label.epochs.written.number {
        label.epochs.written = record.identify();
    }
    label.see(record);
    label.had_found_flag = has_found_flag;
}

/// Why a running chain does not follow a record of another history.
pub fn forked(record: &Record) -> String {
    format!(
        "its record (epoch {}, with the chain {}) is of another history than this node's; stop the nodes of that chain and delete the key, and this chain writes its record back",
        record.epoch,
        record.names().join(" > ")
    )
}

/// What a mark on the record means, if it has one.
pub fn disputed(record: &Record) -> Option<String> {
    let name = record.disputed_by.as_ref()?;
    Some(format!(
        "the node {name} may have writes that the chain of epoch {} lacks, so etcd must have been restored from a snapshot; {RECOVERY}",
        record.epoch
    ))
}

/// What a device remembers, for the operator who has to choose among devices.
pub fn describe(Label { copy, epochs, .. }: &Label) -> String {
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

/// Why the node refuses `record`, and how to recover.
pub fn explain(objection: Objection, label: &Label, record: &Record) -> String {
    let (epoch, device) = (objection.epoch, describe(label));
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
        "the record in etcd (epoch {}, with the chain {}) {cause}; {device}, and its files are left as they are; {RECOVERY}",
        record.epoch,
        record.names().join(" > ")
    )
}
