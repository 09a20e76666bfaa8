//! The words of a region that concern neither queues nor leases.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::Descriptor;
use super::word::Alone;

/// Descriptors share this many words, which at worst makes a client look again needlessly.
const CLOSES: usize = 1024;

/// One for each client.
#[derive(zerocopy::FromBytes)]
#[repr(C)]
pub struct Signs {
    calls: Alone<AtomicU64>,
    unlocks: Alone<AtomicU32>,
    mounted: Alone<AtomicU32>,
    closes: [AtomicU32; CLOSES],
    horizon: Alone<AtomicU64>,
}

impl Signs {
    /// Counts a call that the preload library has kept from the kernel.
    pub fn count_call(&self) {
        self.calls.0.fetch_add(1, Relaxed);
    }

    /// Those calls, as the client claims.
    pub fn calls(&self) -> u64 {
        self.calls.0.load(Relaxed)
    }

    /// A futex that changes when a lock is released on a file where this client was refused one.
    pub fn unlocks(&self) -> &AtomicU32 {
        &self.unlocks.0
    }

    /// Whether the kernel may hold dirty pages of any file on which this client has no lease.
    pub fn is_mounted(&self) -> bool {
        self.mounted.0.load(Relaxed) != 0
    }

    /// Sets that, before the client's first command is answered.
    pub fn set_mounted(&self, mounted: bool) {
        self.mounted.0.store(mounted.into(), Relaxed);
    }

    /// In a cluster, the time on `CLOCK_BOOTTIME`, in nanoseconds, from which the other nodes may
    /// have gone on without this one, so that no lease can be relied on. 0 on a single node.
    #[inline]
    pub fn horizon(&self) -> u64 {
        self.horizon.0.load(Acquire)
    }

    /// Sets that.
    pub fn set_horizon(&self, horizon: u64) {
        self.horizon.0.store(horizon, Release);
    }

    /// Changes when a program closes a kernel descriptor that `adopted` was made from.
    pub fn closes(&self, adopted: Descriptor) -> u32 {
        self.closes[adopted.0 as usize % CLOSES].load(Acquire)
    }

    /// Sets what [`closes`](Self::closes) gives.
    pub fn set_closes(&self, adopted: Descriptor, version: u32) {
        self.closes[adopted.0 as usize % CLOSES].store(version, Release);
    }
}
