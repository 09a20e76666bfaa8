//! How much memory SPDK gets, and whether it comes from hugepages.

use crate::Config;

const MIB: u64 = 1 << 20;
/// DPDK's tables, message pools and each thread's rings and caches.
const FRAMEWORK: u64 = 32 * MIB;
/// An NVMe-oF target's queue pairs.
const TARGET: u64 = 64 * MIB;
/// An upper bound on a `spdk_bdev_io` with its driver's context.
const REQUEST_BYTES: u64 = 2048;
/// The hugepages left to other users, which are above all the regions of clients.
const LEFT_FREE: u64 = 64 * MIB;
/// What a fixed heap has to spare for bdevs that are created over JSON-RPC.
const HEADROOM: u64 = 32 * MIB;

/// The sizes of SPDK's pools, unless the configuration sets them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pools {
    pub small_buffers: u64,
    pub large_buffers: u64,
    pub requests: u32,
}

impl Pools {
    /// SPDK's own sizes take about 300 MiB, which only a target has a use for.
    pub fn suiting(config: &Config) -> Pools {
        if config.has_target() {
            Pools { small_buffers: 8192, large_buffers: 1024, requests: 16383 }
        } else {
            Pools { small_buffers: 1024, large_buffers: 128, requests: 4095 }
        }
    }
}

/// The hugepages that SPDK may take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hugepages {
    /// The bytes that are free.
    pub free: u64,
    /// How the user gets more.
    pub remedy: &'static str,
}

/// Where SPDK's heap comes from.
#[derive(Debug, PartialEq)]
pub enum Heap {
    /// Hugepages, taken as they are needed. Transfer buffers may have `spare` bytes of them.
    Huge { spare: u64 },
    /// A fixed amount of ordinary memory.
    Ordinary { mib: u64, notice: String },
}

impl Heap {
    /// Chooses the heap for `config`.
    pub fn choose(config: &Config, hugepages: Option<&Hugepages>) -> Heap {
        let need = need(config);
        // A PCI device may be unable to reach ordinary pages, so it comes before clients.
        let wanted = need.saturating_add(if config.uses_pci() { 0 } else { LEFT_FREE });
        if let Some(spare) = hugepages.and_then(|pages| pages.free.checked_sub(wanted)) {
            return Heap::Huge { spare };
        }
        let mib = need.saturating_add(HEADROOM).div_ceil(MIB);
        let mut notice = format!("SPDK runs without hugepages, in {mib} MiB of ordinary memory");
        if let Some(Hugepages { free, remedy }) = hugepages {
            let (wanted, free) = (wanted.div_ceil(MIB), free / MIB);
            notice += &format!(": {wanted} MiB must be free and {free} are; {remedy}");
        }
        Heap::Ordinary { mib, notice }
    }

    pub fn ordinary_bytes(&self) -> u64 {
        match self {
            Heap::Huge { .. } => 0,
            Heap::Ordinary { mib, .. } => mib.saturating_mul(MIB),
        }
    }
}

/// What SPDK will have allocated once it has loaded `config`.
fn need(config: &Config) -> u64 {
    let pools = Pools::suiting(config);
    let iobuf = |name, default| config.number("iobuf_set_options", name).unwrap_or(default);
    let requests = config.number("bdev_set_options", "bdev_io_pool_size");
    let parts = [
        (iobuf("small_pool_count", pools.small_buffers), iobuf("small_bufsize", 8 << 10)),
        (iobuf("large_pool_count", pools.large_buffers), iobuf("large_bufsize", 132 << 10)),
        (requests.unwrap_or(pools.requests.into()), REQUEST_BYTES),
        (config.has_target().into(), TARGET),
        (1, config.malloc_bytes()),
    ];
    parts
        .iter()
        .fold(FRAMEWORK, |sum, (count, each)| sum.saturating_add(count.saturating_mul(*each)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(params: &str, hugepages: bool, free_mib: u64) -> Heap {
        let call = format!(r#"{{"method": "bdev_malloc_create", "params": {{{params}}}}}"#);
        let text = format!(r#"{{"subsystems": [{{"subsystem": "bdev", "config": [{call}]}}]}}"#);
        let hugepages = hugepages.then_some(Hugepages { free: free_mib * MIB, remedy: "" });
        Heap::choose(&Config::parse(&text).unwrap(), hugepages.as_ref())
    }

    const GIB: &str = r#""num_blocks": 262144, "block_size": 4096"#;

    #[test]
    fn hugepages_are_used_only_if_some_remain_for_clients() {
        assert!(matches!(choose(GIB, true, 577 * 2), Heap::Huge { spare } if spare < 2 * MIB));
        assert!(matches!(choose(GIB, true, 1100), Heap::Ordinary { mib: 1024..1200, .. }));
        assert!(matches!(choose(GIB, false, 9000), Heap::Ordinary { .. }));
        let pci = format!(r#"{GIB}, "trtype": "pcie""#);
        assert!(matches!(choose(&pci, true, 1100), Heap::Huge { .. }));
    }

    #[test]
    fn an_absurd_size_does_not_wrap_around() {
        let params = format!(r#""num_blocks": {}, "block_size": 4096"#, 1u64 << 52);
        assert_eq!(choose(&params, true, 9000).ordinary_bytes(), u64::MAX);
    }
}
