//! How much memory SPDK gets, and whether it comes from hugepages.

use std::{fs, io};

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

/// The memory that the machine has to give, in bytes.
#[derive(Clone, Copy)]
pub struct Free {
    pub huge: u64,
    pub ordinary: u64,
}

impl Free {
    pub fn now() -> Free {
        let text = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let field = |name| {
            let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
            rest.split_whitespace().next()?.parse::<u64>().ok()
        };
        let [free, promised, kib] =
            ["HugePages_Free:", "HugePages_Rsvd:", "Hugepagesize:"].map(|n| field(n).unwrap_or(0));
        Free {
            huge: free.saturating_sub(promised) * kib * 1024,
            ordinary: field("MemAvailable:").map_or(u64::MAX, |kib| kib * 1024),
        }
    }
}

/// Where SPDK's heap comes from.
#[derive(Debug, PartialEq)]
pub enum Heap {
    /// Hugepages, taken as they are needed. Transfer buffers may have `spare` bytes of them.
    Huge { spare: u64 },
    /// A fixed amount of ordinary memory.
    Ordinary { mib: i32, notice: String },
}

impl Heap {
    pub fn choose(config: &Config, hugepages: bool, free: Free) -> io::Result<Heap> {
        let need = need(config);
        // A PCI device may be unable to reach ordinary pages, so it comes before clients.
        let wanted = need.saturating_add(if config.uses_pci() { 0 } else { LEFT_FREE });
        if hugepages && wanted <= free.huge {
            return Ok(Heap::Huge { spare: free.huge - wanted });
        }
        let size = need.saturating_add(HEADROOM);
        let Some(mib) = i32::try_from(size.div_ceil(MIB)).ok().filter(|_| size <= free.ordinary)
        else {
            let (size, free) = (size / MIB, free.ordinary / MIB);
            let text = format!(
                "it needs {size} MiB of memory and {free} MiB are available; \
                 make its malloc bdevs or pools smaller"
            );
            return Err(io::Error::new(io::ErrorKind::OutOfMemory, text));
        };
        let mut notice = format!("SPDK runs without hugepages, in {mib} MiB of ordinary memory");
        if hugepages {
            let (wanted, free) = (wanted.div_ceil(MIB), free.huge / MIB);
            notice += &format!(": {wanted} MiB must be free and {free} are; raise vm.nr_hugepages");
        }
        Ok(Heap::Ordinary { mib, notice })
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

    fn choose(params: &str, hugepages: bool, huge_mib: u64) -> io::Result<Heap> {
        let call = format!(r#"{{"method": "bdev_malloc_create", "params": {{{params}}}}}"#);
        let text = format!(r#"{{"subsystems": [{{"subsystem": "bdev", "config": [{call}]}}]}}"#);
        Heap::choose(
            &Config::parse(&text)?,
            hugepages,
            Free { huge: huge_mib * MIB, ordinary: 4 << 30 },
        )
    }

    const GIB: &str = r#""num_blocks": 262144, "block_size": 4096"#;

    #[test]
    fn hugepages_are_used_only_if_some_remain_for_clients() {
        assert!(matches!(choose(GIB, true, 1200), Ok(Heap::Huge { spare }) if spare < 64 * MIB));
        assert!(matches!(choose(GIB, true, 1100), Ok(Heap::Ordinary { mib: 1024..1200, .. })));
        assert!(matches!(choose(GIB, false, 9000), Ok(Heap::Ordinary { .. })));
        let pci = format!(r#"{GIB}, "trtype": "pcie""#);
        assert!(matches!(choose(&pci, true, 1100), Ok(Heap::Huge { .. })));
    }

    #[test]
    fn more_than_the_machine_has_is_refused() {
        for blocks in [1 << 21, u64::MAX] {
            let error =
                choose(&format!(r#""num_blocks": {blocks}, "block_size": 4096"#), true, 100);
            assert_eq!(error.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        }
    }
}
