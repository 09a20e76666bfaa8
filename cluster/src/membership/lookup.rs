//! Getting the record, for a node that is in no chain yet.

use std::time::Duration;

use format::Ino;
use format::cluster::Record;

use super::awaits;
use super::history::{self, WAY_ON};
use crate::etcd::Stored;
use crate::node::Node;

/// A running chain reads its record every second, and writes it back if it has been lost.
const GRACE: (u32, Duration) = (25, Duration::from_millis(100));

/// Counts the pauses that a running chain has had to mend the record.
#[derive(Default)]
pub struct Grace(u32);

impl Grace {
    /// Pauses, unless the time is up. Says whether it did.
    pub async fn wait(&mut self, node: &Node, problem: &str) -> bool {
        self.0 += 1;
        let lasts = self.0 <= GRACE.0;
        if lasts {
            awaits(node, format!("{problem}; waiting in case a running chain writes it back"));
            node.reactor.sleep(GRACE.1).await;
        }
        lasts
    }
}

/// What etcd holds and the record in that, once etcd has answered and no proposal is under way.
pub async fn latest(node: &Node) -> Result<(Stored, Option<Record>), String> {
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
            (Some(stored), None) => {
                let wrong =
                    |what| format!("the record /csdfs/{} in etcd {what}", node.config.cluster);
                let record = stored.record.clone().transpose().map_err(wrong)?;
                return Ok((stored, record));
            }
            (_, Some(error)) => awaits(node, format!("waiting for etcd: {error}")),
            (None, None) => {}
        }
        node.changed.next().await;
    }
}

/// As [`latest`], but only a record of `cluster` to which the device may give way. The device's
/// inodes were below `next_ino` when the node started.
pub async fn trusted(node: &Node, cluster: u64, next_ino: Ino) -> Result<(Stored, Record), String> {
    let mut grace = Grace::default();
    loop {
        let (stored, record) = latest(node).await?;
        let label = node.fs.membership();
        let (problem, refusal) = match record {
            None => (
                "etcd has no record of the cluster",
                format!(
                    "the cluster's record has been removed from etcd; {}; {WAY_ON}",
                    history::describe(&label)
                ),
            ),
            Some(record) if record.cluster != cluster => {
                return Err("another cluster has taken this one's name in etcd".into());
            }
            Some(record) if label.cluster == 0 => return Ok((stored, record)),
            Some(record) => {
                let Err(objection) = label.may_follow(&record, next_ino) else {
                    return Ok((stored, record));
                };
                if objection.has_writes {
                    history::dispute(node, &stored);
                }
                let problem = "the record in etcd does not follow from this device's epoch";
                (problem, history::explain(objection, &label, &record))
            }
        };
        if !grace.wait(node, problem).await {
            return Err(refusal);
        }
    }
}
