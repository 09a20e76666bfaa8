//! What a cgroup's CPU quota and its limit on tasks mean for a runtime or a drive.

use anyhow::{Result, bail};
use rustix::thread::sched_getaffinity;

use crate::cgroup::Cgroups;

pub const MORE_TASKS: &str = "raise the cgroup's pids.max (docker's --pids-limit), or `ulimit -u`";

/// A quota that polling could use up. The kernel would then stop every thread of the cgroup for the
/// rest of the period, which is up to 100 ms.
#[derive(Clone, Copy)]
pub struct TightQuota {
    cpus: f64,
    /// One for each reactor, and one for the mount's threads and for clients in the same cgroup.
    wanted: usize,
}

impl TightQuota {
    /// The quota of `groups`, if it is tight for so many `reactors`.
    pub fn of(groups: &Cgroups, reactors: usize) -> Option<TightQuota> {
        // A cpuset or an affinity that allows no more than the quota does keeps the process within it.
        let usable = sched_getaffinity(None).map_or(usize::MAX, |cpus| cpus.count() as usize);
        let wanted = usable.max(reactors).min(reactors + 1);
        groups
            .cpu_quota()
            .filter(|&cpus| cpus < wanted as f64)
            .map(|cpus| TightQuota { cpus, wanted })
    }

    /// What follows from it. A reactor `may_sleep` unless its options forbid that.
    pub fn effect(self, may_sleep: bool) -> String {
        let effect = match may_sleep {
            true => "the reactor sleeps as soon as it is idle, and a request may have to wake it",
            false => "reactors that never sleep will use it up and be throttled",
        };
        format!("the cgroup's CPU quota is {} CPUs, so {effect}", self.cpus)
    }

    pub fn remedy(self, may_sleep: bool) -> String {
        let or = if may_sleep { "" } else { "run one reactor without --spdk-busy-poll, " };
        format!(
            "{or}raise the quota to {} CPUs, or limit the CPUs with a cpuset instead",
            self.wanted
        )
    }

    pub fn notice(self, may_sleep: bool) -> String {
        format!("{}; {}", self.effect(may_sleep), self.remedy(may_sleep))
    }
}

/// Fails unless `count` more threads can be started for `purpose`. It is for threads whose library
/// would not report their failure to start, or would abort.
pub fn require_threads(count: usize, purpose: &str) -> Result<()> {
    match Cgroups::own().task_room() {
        Some(room) if room < count as u64 => {
            bail!(
                "{purpose} needs {count} more threads, and the cgroup allows {room}; {MORE_TASKS}"
            )
        }
        _ => Ok(()),
    }
}

/// Whether the cause of a failure is that no thread could be started. Some errors keep only the text
/// of their source.
pub fn ran_out_of_tasks(cause: &str) -> bool {
    cause.contains("Resource temporarily unavailable")
}
