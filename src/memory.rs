//! How much memory this process may still take. Linux grants an allocation that it cannot back
//! and kills the process on touching it, so the question has to be asked beforehand.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use rustix::process::{Resource, getrlimit};

/// The names under which one version of cgroups keeps its memory accounts.
struct Hierarchy {
    /// Its entry in the controller field of `/proc/self/cgroup`.
    controller: &'static str,
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// The keys in `memory.stat` of the page cache, which the kernel gives back under pressure.
    reclaimable: [&'static str; 2],
}

const HIERARCHIES: [Hierarchy; 2] = [
    Hierarchy {
        controller: "",
        mount: "sys/fs/cgroup",
        limit: "memory.max",
        usage: "memory.current",
        reclaimable: ["inactive_file", "active_file"],
    },
    Hierarchy {
        controller: "memory",
        mount: "sys/fs/cgroup/memory",
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        reclaimable: ["total_inactive_file", "total_active_file"],
    },
];

/// How many more bytes this process may take, and the limit that decides it.
pub fn room() -> Option<(u64, &'static str)> {
    let root = Path::new("/");
    let address_space = getrlimit(Resource::As).current.map(|limit| {
        let mapped = field(&root.join("proc/self/status"), "VmSize:").unwrap_or(0);
        limit.saturating_sub(mapped << 10)
    });
    let limits = [
        (field(&root.join("proc/meminfo"), "MemAvailable:").map(|kib| kib << 10), "the machine"),
        (cgroup_room(root), "the cgroup's memory limit"),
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

/// The least room under the limit of this process's cgroup or of any above it.
fn cgroup_room(root: &Path) -> Option<u64> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let rooms = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let lists = |name| controllers.split(',').any(|controller| controller == name);
        let hierarchy = HIERARCHIES.iter().find(|hierarchy| lists(hierarchy.controller))?;
        // A container may see its own group at the mount point, so missing levels are passed over.
        let levels = Path::new(group.trim_start_matches('/')).ancestors();
        levels.filter_map(|level| hierarchy.room(&root.join(hierarchy.mount).join(level))).min()
    });
    rooms.min()
}

impl Hierarchy {
    fn room(&self, group: &Path) -> Option<u64> {
        let number = |name| fs::read_to_string(group.join(name)).ok()?.trim().parse::<u64>().ok();
        let stat = group.join("memory.stat");
        let cache = self.reclaimable.iter().filter_map(|key| field(&stat, key)).sum();
        Some(number(self.limit)?.saturating_sub(number(self.usage)?.saturating_sub(cache)))
    }
}

/// The number after `key` in a file of `key value` lines.
fn field(file: &Path, key: &str) -> Option<u64> {
    fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == key).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room_among(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        cgroup_room(root.path())
    }

    #[test]
    fn a_limit_above_the_own_group_counts_and_page_cache_does_not() {
        let room = room_among(&[
            ("proc/self/cgroup", "0::/outer/inner\n"),
            ("sys/fs/cgroup/outer/inner/memory.max", "max\n"),
            ("sys/fs/cgroup/outer/inner/memory.current", "10\n"),
            ("sys/fs/cgroup/outer/memory.max", "1000\n"),
            ("sys/fs/cgroup/outer/memory.current", "900\n"),
            ("sys/fs/cgroup/outer/memory.stat", "anon 400\ninactive_file 300\nactive_file 200\n"),
        ]);
        assert_eq!(room, Some(600));
    }

    #[test]
    fn a_container_finds_its_version_1_limit_at_the_mount_point() {
        let room = room_among(&[
            ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "500\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "100\n"),
        ]);
        assert_eq!(room, Some(400));
        assert_eq!(room_among(&[("proc/self/cgroup", "0::/\n")]), None);
    }
}
