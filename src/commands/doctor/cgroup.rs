//! The limits of this process's cgroup, which a runtime started from here would have too.

use indicatif::HumanBytes;

use super::finding::Finding;
use crate::system::cgroup::Cgroups;
use crate::system::cpu::{MORE_TASKS, TightQuota};

/// What a runtime with the default caches and a few clients takes.
const WANTED_MEMORY: u64 = 256 << 20;
/// The threads of a runtime with a mount, and the kernel's for its I/O.
const WANTED_TASKS: u64 = 32;

pub fn memory(groups: &Cgroups) -> Finding {
    let Some(room) = groups.memory_room() else { return Finding::ok("the cgroup sets no limit") };
    let found = format!("the cgroup's limit leaves {}", HumanBytes(room));
    if room >= WANTED_MEMORY {
        return Finding::ok(found);
    }
    let remedy = "raise it, or lower --write-cache, --metadata-cache and --drive-cache";
    Finding::lacks(
        false,
        format!("{found}; the defaults want {}", HumanBytes(WANTED_MEMORY)),
        remedy,
    )
}

pub fn cpu(groups: &Cgroups) -> Finding {
    match (TightQuota::of(groups, 1), groups.cpu_quota()) {
        (Some(quota), _) => Finding::lacks(false, quota.effect(true), quota.remedy(true)),
        (None, Some(cpus)) => Finding::ok(format!("the cgroup's quota is {cpus} CPUs")),
        (None, None) => Finding::ok("the cgroup sets no quota"),
    }
}

pub fn tasks(groups: &Cgroups) -> Finding {
    let Some(room) = groups.task_room() else { return Finding::ok("the cgroup sets no limit") };
    let found = format!("the cgroup allows {room} more threads and processes");
    if room >= WANTED_TASKS {
        return Finding::ok(found);
    }
    Finding::lacks(false, format!("{found}; a mounted runtime wants {WANTED_TASKS}"), MORE_TASKS)
}
