//! Getting into a chain: by founding the cluster, by reviving it, or by catching up with it. Each
//! error here is the reason for which the node gives up, in words for the operator.

use std::time::Duration;

use format::Ino;
use format::cluster::{MAX_EPOCH, MAX_NODES, Member, Membership as Label, Record, Run};
use tracing::warn;

use super::fence::PROMISE;
use super::history::{self, NO_EPOCHS, RECOVERY};

/// How long no member must have been within reach before a node revives the cluster. That outlasts
/// the promises of its own last run, which it has forgotten.
const DESERTED: Duration = PROMISE.saturating_add(Duration::from_millis(500));

pub const NO_RECORD: &str = "etcd has no record of the cluster";

/// Finds the cluster that a device belongs in, or founds it.
pub struct Discovery<'a> {
    /// The cluster's name.
    name: &'a str,
    label: Label,
    /// The node as a first record would have it.
    founder: &'a Member,
    first_epoch: u64,
}

/// What a device needs in order to be of the cluster that etcd has.
#[derive(Debug, PartialEq, Eq)]
pub enum Enrolment {
    Done,
    /// The node has founded the cluster, and must give its device this label.
    Write(Box<Label>),
    /// The device is in no cluster. It is refused, for this reason, if it has any file.
    IfBlank(String),
}

impl<'a> Discovery<'a> {
    /// All of the device's inodes are below `next_ino`.
    pub fn new(name: &'a str, label: Label, founder: &'a Member, next_ino: Ino) -> Discovery<'a> {
        // No epoch that the device has known is used again, so neither is any inode number.
        let unseen = label.epochs.seen.number.saturating_add(1);
        Discovery { name, label, founder, first_epoch: Record::first_epoch(next_ino).max(unseen) }
    }

    /// Checks that a device which has been in a cluster may start a new one.
    pub fn may_found_anew(&self, has_found_flag: bool) -> Result<(), String> {
        let Discovery { name, label, .. } = self;
        let device = history::describe(label);
        if !has_found_flag {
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

    pub fn first_record(&self, cluster: u64) -> Record {
        Record::first(cluster, self.first_epoch, vec![self.founder.clone()])
    }

    pub fn enrolment(&self, record: &Record) -> Result<Enrolment, String> {
        let Discovery { name, label, founder, .. } = self;
        let is_founder = record.founding
            && record.epoch >= self.first_epoch
            && (label.cluster == 0 || label.copy != 0)
            && record.chain.iter().all(|it| (&it.name, it.copy) == (&founder.name, founder.copy));
        if label.cluster == record.cluster {
            Ok(Enrolment::Done)
        } else if is_founder {
            let founded = Label { cluster: record.cluster, copy: founder.copy, ..Label::default() };
            Ok(Enrolment::Write(founded.into()))
        } else if label.cluster != 0 {
            Err(format!(
                "the device holds another file system than the cluster {name}: it is a copy of another cluster, or of an earlier one of that name; {}, and its files are left as they are; if the cluster has all that you need, wipe the device with `csdfs mkfs --force`, and otherwise, {RECOVERY}",
                history::describe(label)
            ))
        } else {
            Ok(Enrolment::IfBlank(format!(
                "the device holds another file system than the cluster {name}; give a blank one, or wipe this one with `csdfs mkfs --force`"
            )))
        }
    }
}

/// Chooses the way into the chain of a known cluster, attempt after attempt.
pub struct Joiner {
    cluster: u64,
    /// The device's inodes were below this when the node started.
    next_ino: Ino,
    /// The node with the copy that its device had then, as which it revives the cluster.
    member: Member,
    /// When some member may last have been running.
    last_met: Duration,
    attempts: usize,
}

/// Whether a device may give way to what etcd holds.
pub enum Trust {
    Trusted(Record),
    /// Not unless a running chain repairs the `problem`. If none does, the node ends with `refusal`.
    Doubted {
        problem: &'static str,
        refusal: String,
        is_to_dispute: bool,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub enum Attempt<'a> {
    /// The chain has the node as a whole copy.
    Joined,
    /// The chain has admitted the node, but its catching up has failed since.
    Abandoned,
    CatchUp {
        donor: &'a Member,
    },
    /// Propose this chain, in which the node is alone.
    Revive(Record),
    /// The node `is_stale` if its device may lack a write, and `is_alone` if no member answers.
    Wait {
        absent: Vec<&'a Member>,
        is_stale: bool,
        is_alone: bool,
    },
}

impl Joiner {
    pub fn new(cluster: u64, next_ino: Ino, member: Member, now: Duration) -> Joiner {
        Joiner { cluster, next_ino, member, last_met: now, attempts: 0 }
    }

    pub fn trust(&self, record: Option<Record>, label: &Label) -> Result<Trust, String> {
        let Some(record) = record else {
            let device = history::describe(label);
            let refusal =
                format!("the cluster's record has been removed from etcd; {device}; {RECOVERY}");
            return Ok(Trust::Doubted { problem: NO_RECORD, refusal, is_to_dispute: false });
        };
        if record.cluster != self.cluster {
            return Err("another cluster has taken this one's name in etcd".into());
        } else if label.cluster == 0 {
            return Ok(Trust::Trusted(record));
        }
        Ok(match label.may_follow(&record, self.next_ino) {
            Ok(()) => Trust::Trusted(record),
            Err(objection) => Trust::Doubted {
                problem: "the record in etcd does not follow from this device's epoch",
                refusal: history::explain(objection, label, &record),
                is_to_dispute: objection.has_writes,
            },
        })
    }

    /// Chooses what to do about a trusted record, for which the node began to wait when it `asked`.
    pub fn attempt<'a>(
        &mut self,
        record: &'a Record,
        label: &Label,
        is_up: impl Fn(Run) -> bool,
        asked: Duration,
        now: Duration,
    ) -> Result<Attempt<'a>, String> {
        let Member { name, run, copy, .. } = &self.member;
        if record.place_of(*run).is_some() {
            return Ok(if record.is_joining(*run) { Attempt::Abandoned } else { Attempt::Joined });
        }
        let (up, absent): (Vec<&Member>, Vec<_>) =
            record.chain.iter().partition(|it| is_up(it.run));
        if let Some(Member { address, .. }) = up.iter().find(|it| it.name == *name) {
            return Err(format!(
                "a node named {name} is in the chain already, at {address}; choose another --node"
            ));
        }
        // While etcd was away, the members could not leave this node out.
        if !up.is_empty() || now > asked + PROMISE / 2 {
            self.last_met = now;
        }
        let turn = self.attempts;
        self.attempts += 1;
        let is_stale = *copy != label.copy || record.chain.iter().all(|it| it.copy != *copy);
        if record.epoch == MAX_EPOCH {
            Err(NO_EPOCHS.into())
        } else if absent.is_empty() && record.chain.len() >= MAX_NODES {
            Err(format!("the chain has {MAX_NODES} nodes, which is the most; stop one first"))
        } else if absent.is_empty() {
            Ok(Attempt::CatchUp { donor: up[turn % up.len()] })
        } else if !is_stale && now > self.last_met + DESERTED {
            history::disputed(record).map_or(Ok(()), Err)?;
            Ok(Attempt::Revive(record.followed_by(vec![self.member.clone()], false)))
        } else {
            Ok(Attempt::Wait { absent, is_stale, is_alone: up.is_empty() })
        }
    }
}
