//! How much memory this process may still take. Linux grants an allocation that it cannot back
//! and kills the process on touching it, so the question has to be asked beforehand.

use std::path::Path;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use rustix::process::{Resource, getrlimit};

use crate::system::cgroup::{Cgroups, field};

/// How many more bytes this process may take, and the limit that decides it.
pub fn room() -> Option<(u64, &'static str)> {
    let root = Path::new("/");
    let address_space = getrlimit(Resource::As).current.map(|limit| {
        let mapped = field(&root.join("proc/self/status"), "VmSize:").unwrap_or(0);
        limit.saturating_sub(mapped << 10)
    });
    let limits = [
        (field(&root.join("proc/meminfo"), "MemAvailable:").map(|kib| kib << 10), "the machine"),
        (Cgroups::own().memory_room(), "the cgroup's memory limit"),
        (address_space, "the address-space limit (ulimit -v)"),
    ];
    limits.into_iter().filter_map(|(room, source)| Some((room?, source))).min()
}

/// The memory of this process that the kernel cannot take back.
pub fn resident() -> u64 {
    let kib = |key| field(Path::new("/proc/self/status"), key).unwrap_or(0);
    (kib("RssAnon:") + kib("RssShmem:")) << 10
}

/// Fails unless there is room for `bytes` more. `purpose` and `remedy` complete the message.
pub fn require(bytes: u64, purpose: &str, remedy: &str) -> Result<()> {
    match room() {
        Some((room, source)) if room < bytes => bail!(
            "not enough memory: {} is needed for {purpose}, and {source} leaves {}; {remedy}",
            HumanBytes(bytes),
            HumanBytes(room),
        ),
        _ => Ok(()),
    }
}
