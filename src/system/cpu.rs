//! The CPUs and threads of a runtime or a drive: pinning, a cgroup's CPU quota, and its limit on
//! tasks.

use anyhow::{Result, anyhow, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::system::cgroup::Cgroups;

pub const MORE_TASKS: &str = "raise the cgroup's pids.max (docker's --pids-limit), or `ulimit -u`";

/// A quota that polling could use up. The kernel would then stop every thread of the cgroup for the
/// rest of the period, which is up to 100 ms.
#[derive(Clone, Copy)]
pub struct TightQuota {
    cpus: f64,
    /// The CPUs that would do: one for each reactor, and one for the mount's threads and for
    /// clients in the same cgroup.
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

    /// What the quota does to the process. A reactor `may_sleep` unless its options forbid that.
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

/// Keeps the calling thread on `cpu`.
pub fn pin(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        only.set(cpu);
    }
    sched_setaffinity(None, &only).map_err(|_| {
        anyhow!("CPU {cpu} is not open to this process; give --cpu one that `taskset -cp $$` lists")
    })
}

/// Fails unless [`pin`] would succeed, and leaves the thread where it was.
pub fn check_pin(cpu: usize) -> Result<()> {
    // Trying is the only true test: the inherited mask may be narrower than what is allowed.
    let inherited = sched_getaffinity(None)?;
    pin(cpu)?;
    Ok(sched_setaffinity(None, &inherited)?)
}
