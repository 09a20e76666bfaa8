//! What the machine must offer a runtime, checked before the device is touched.

use anyhow::{Result, anyhow, ensure};
use indicatif::HumanBytes;
use protocol::queue::REGION_BYTES;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::budget::{self, LOWER_THE_CACHES};
use super::{Device, Options};
use crate::memory;

pub fn check(options: &Options) -> Result<()> {
    if let Some(cpu) = options.cpu {
        // Trying is the only true test: the inherited mask may be narrower than what is allowed.
        let inherited = sched_getaffinity(None)?;
        pin(cpu)?;
        sched_setaffinity(None, &inherited)?;
    }
    let client = (REGION_BYTES + options.logs.client_bytes()) as u64;
    ensure!(
        client <= options.clients.limits().user_memory,
        "one client takes {}, so nobody could connect; raise --user-memory or lower --log-size",
        HumanBytes(client)
    );
    let caches = budget::least(options);
    match options.device {
        Device::Malloc(bytes) => memory::require(
            caches.saturating_add(bytes),
            &format!("{} and the caches", options.device),
            "choose a smaller --device malloc:SIZE, or serve a file",
        ),
        Device::Flash(_, bytes) => memory::require(
            caches.saturating_add(bdev_csd::Flash::memory(bytes)),
            &format!("{}, its spare flash and the caches", options.device),
            "choose a smaller --device",
        ),
        _ => memory::require(caches, "the caches", LOWER_THE_CACHES),
    }
}

/// Lifts the soft limit on descriptors, whose usual value is too low for the most clients.
pub fn allow_descriptors() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails, a client that finds no descriptor is told so.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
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
