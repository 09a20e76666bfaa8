//! How many hugepages this process may still take. The kernel grants a mapping that its cgroup or its
//! memory nodes cannot back, and answers the first touch with SIGBUS, so the question is asked first.

use std::fs;
use std::path::Path;

use crate::system::cgroup::Cgroups;

/// The size of the pages of a client's region.
pub const PAGE_BYTES: u64 = 2 << 20;

/// The bytes of hugepages that can be had, and how to get more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub bytes: u64,
    pub remedy: &'static str,
}

/// The room in pages of `page_bytes`. `root` is the directory that holds `proc` and `sys`.
pub fn room(root: &Path, page_bytes: u64) -> Room {
    let count = |place: &str, name: &str| {
        let path = format!("{place}/hugepages/hugepages-{}kB/{name}_hugepages", page_bytes >> 10);
        fs::read_to_string(root.join(path)).ok()?.trim().parse::<u64>().ok()
    };
    let pool = |name| count("sys/kernel/mm", name).unwrap_or(0);
    // The kernel makes pages on demand up to the overcommit limit, on any node.
    let on_demand = pool("nr_overcommit").saturating_sub(pool("surplus"));
    let free_on = |node| count(&format!("sys/devices/system/node/node{node}"), "free");
    let nearby = allowed_nodes(root).and_then(|nodes| nodes.into_iter().map(free_on).sum());
    let bytes = |free: u64| free.saturating_add(on_demand).saturating_mul(page_bytes);
    let limits = [
        (Some(bytes(pool("free").saturating_sub(pool("resv")))), "raise vm.nr_hugepages"),
        (nearby.map(bytes), "reserve hugepages on the memory nodes of the cgroup's cpuset"),
        (Cgroups::beneath(root).hugetlb_room(page_bytes), "raise the cgroup's hugetlb limit"),
    ];
    let rooms =
        limits.into_iter().filter_map(|(bytes, remedy)| Some(Room { bytes: bytes?, remedy }));
    rooms.min_by_key(|room| room.bytes).expect("the first is always there")
}

/// The room in pages of the machine's default size, which are the ones that SPDK takes.
#[cfg(feature = "spdk")]
pub fn room_for_spdk() -> Room {
    let kib = crate::system::cgroup::field(Path::new("/proc/meminfo"), "Hugepagesize:");
    room(Path::new("/"), kib.map_or(PAGE_BYTES, |kib| kib << 10))
}

fn allowed_nodes(root: &Path) -> Option<Vec<u32>> {
    let status = fs::read_to_string(root.join("proc/self/status")).ok()?;
    let list = status.lines().find_map(|line| line.strip_prefix("Mems_allowed_list:"))?;
    let mut nodes = Vec::new();
    for item in list.trim().split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        nodes.extend(first.parse::<u32>().ok()?..=last.parse().ok()?);
    }
    Some(nodes)
}
