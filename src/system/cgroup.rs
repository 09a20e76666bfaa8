//! The limits that cgroups of either version put on this process.
//!
//! The limit of a group binds all the groups below it, so each answer is the least over this
//! process's own group and those above it that it can see. A container usually sees none above its own.

use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::system::mounts::{self, MountEntry};

/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: u64 = 1 << 62;

/// The groups of this process.
pub struct Cgroups {
    root: PathBuf,
    memberships: String,
    mounts: Vec<MountEntry>,
}

/// The directory of one group.
struct Group(PathBuf);

impl Cgroups {
    pub fn own() -> Cgroups {
        Cgroups::beneath(Path::new("/"))
    }

    /// `root` is the directory that holds `proc` and `sys`.
    pub fn beneath(root: &Path) -> Cgroups {
        let memberships = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
        Cgroups { root: root.into(), memberships, mounts: mounts::uppermost(root) }
    }

    /// The bytes that may still be taken before the kernel kills or throttles the process. The page
    /// cache does not count as taken, since the kernel gives it back.
    pub fn memory_room(&self) -> Option<u64> {
        self.least("memory", |group| {
            let stat = |key| field(&group.0.join("memory.stat"), key);
            // In version 1 the statistics also give the limit of the groups that cannot be seen.
            let limits =
                ["memory.max", "memory.high", "memory.limit_in_bytes"].map(|it| group.limit(it));
            let inherited = stat("hierarchical_memory_limit").filter(|&limit| limit < UNLIMITED);
            let limit = limits.into_iter().chain([inherited]).flatten().min()?;
            let usage = group.number("memory.current").or(group.number("memory.usage_in_bytes"))?;
            let lists =
                [("total_inactive_file", "inactive_file"), ("total_active_file", "active_file")];
            let cache = lists.into_iter().filter_map(|(v1, v2)| stat(v1).or(stat(v2))).sum();
            Some(limit.saturating_sub(usage.saturating_sub(cache)))
        })
    }

    /// The bytes of hugepages of `page_bytes` that may still be both reserved and touched.
    pub fn hugetlb_room(&self, page_bytes: u64) -> Option<u64> {
        let units = [(30, "GB"), (20, "MB"), (10, "KB")];
        let (shift, unit) = units.into_iter().find(|(shift, _)| page_bytes >> shift > 0)?;
        let size = format!("hugetlb.{}{unit}", page_bytes >> shift);
        let own = self.least("hugetlb", |group| {
            let room = |account: &str, [limit, usage]: [&str; 2]| {
                let usage = group.number(&format!("{size}{account}.{usage}")).unwrap_or(0);
                Some(group.limit(&format!("{size}{account}.{limit}"))?.saturating_sub(usage))
            };
            let names = [["max", "current"], ["limit_in_bytes", "usage_in_bytes"]];
            names
                .into_iter()
                .flat_map(|names| [room("", names), room(".rsvd", names)])
                .flatten()
                .min()
        });
        let counts_as_memory =
            self.mounts.iter().any(|mount| mount.has("memory_hugetlb_accounting"));
        own.into_iter().chain(counts_as_memory.then(|| self.memory_room()).flatten()).min()
    }

    /// The CPU time that may be used, in CPUs.
    pub fn cpu_quota(&self) -> Option<f64> {
        let thousandths = self.least("cpu", |group| {
            let (quota, period) = match fs::read_to_string(group.0.join("cpu.max")) {
                Ok(text) => {
                    let (quota, period) = text.trim().split_once(' ')?;
                    (quota.parse().ok()?, period.parse().ok()?)
                }
                Err(_) => (group.limit("cpu.cfs_quota_us")?, group.number("cpu.cfs_period_us")?),
            };
            u64::checked_div(u64::saturating_mul(quota, 1000), period)
        });
        thousandths.map(|thousandths| thousandths as f64 / 1000.0)
    }

    /// How many more threads and processes may be started.
    pub fn task_room(&self) -> Option<u64> {
        self.least("pids", |group| {
            Some(group.limit("pids.max")?.saturating_sub(group.number("pids.current")?))
        })
    }

    /// The least of `measure` over the groups of `controller`.
    fn least(&self, controller: &str, measure: impl Fn(&Group) -> Option<u64>) -> Option<u64> {
        let membership = |controller| {
            self.memberships.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                controllers.split(',').any(|name| name == controller).then_some(Path::new(path))
            })
        };
        // A controller that no hierarchy of version 1 has is in that of version 2, which lists none.
        let in_v1 = membership(controller);
        let path = in_v1.or(membership(""))?;
        let mounts = self.mounts.iter().filter(|mount| match in_v1 {
            Some(_) => mount.kind == "cgroup" && mount.has(controller),
            None => mount.kind == "cgroup2",
        });
        let least_in = |mount: &MountEntry| {
            let top = self.root.join(mount.point.strip_prefix("/").ok()?);
            let own = locate(&top, &mount.root, path)?;
            let groups = own.ancestors().take_while(|group| group.starts_with(&top));
            groups.filter_map(|group| measure(&Group(group.into()))).min()
        };
        mounts.filter_map(least_in).min()
    }
}

/// The directory of the group `path`, in a mount at `top` of the group `root`. Both are named from
/// the root of this process's cgroup namespace.
fn locate(top: &Path, root: &Path, path: &Path) -> Option<PathBuf> {
    let ups = |path: &Path| path.components().filter(|&part| part == Component::ParentDir).count();
    if let Some(below) = path.strip_prefix(root).ok().filter(|below| ups(below) == 0) {
        return Some(top.join(below));
    }
    // The mount is of a group above the namespace's root, and the names between them are hidden.
    let hidden = ups(root).checked_sub(ups(path))?;
    let named: PathBuf =
        path.components().filter(|part| matches!(part, Component::Normal(_))).collect();
    let children = |group: PathBuf| {
        let entries = group.read_dir().into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|it| it.is_dir()))
            .map(|entry| entry.path())
    };
    let level = (0..hidden)
        .fold(vec![top.to_owned()], |level, _| level.into_iter().flat_map(children).collect());
    let pid = std::process::id().to_string();
    level.into_iter().map(|group| group.join(&named)).find(|group| {
        fs::read_to_string(group.join("cgroup.procs"))
            .is_ok_and(|procs| procs.lines().any(|it| it == pid))
    })
}

impl Group {
    fn number(&self, name: &str) -> Option<u64> {
        fs::read_to_string(self.0.join(name)).ok()?.trim().parse().ok()
    }

    fn limit(&self, name: &str) -> Option<u64> {
        self.number(name).filter(|&limit| limit < UNLIMITED)
    }
}

/// The number after `key` in a file of `key value` lines.
pub fn field(file: &Path, key: &str) -> Option<u64> {
    fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == key).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 2 << 20;

    /// A machine with one mount of cgroups at `/c g`. Each file is `name=text`.
    fn machine(
        groups: &str,
        root: &str,
        kind: &str,
        files: &[&str],
    ) -> (Cgroups, tempfile::TempDir) {
        let top = tempfile::tempdir().unwrap();
        let write = |name: String, text: &str| {
            let path = top.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        };
        write("proc/self/cgroup".into(), groups);
        write(
            "proc/self/mountinfo".into(),
            &format!("9 1 0:9 {root} /c\\040g rw shared:2 - {kind}"),
        );
        for (name, text) in files.iter().map(|file| file.split_once('=').unwrap()) {
            write(format!("c g/{name}"), text);
        }
        (Cgroups::beneath(top.path()), top)
    }

    #[test]
    fn version_2_has_the_least_limit_of_the_groups_above() {
        let files = [
            "outer/inner/memory.max=max",
            "outer/inner/memory.current=10",
            "outer/memory.max=5000",
            "outer/memory.high=1000",
            "outer/memory.current=900",
            "outer/memory.stat=anon 400\ninactive_file 300\nactive_file 200",
            "outer/inner/cpu.max=max 100000",
            "outer/cpu.max=25000 50000",
            "outer/hugetlb.2MB.max=900",
            "outer/hugetlb.2MB.current=100",
            "outer/inner/hugetlb.2MB.rsvd.max=1000",
            "outer/inner/hugetlb.2MB.rsvd.current=300",
            "outer/pids.max=20",
            "outer/pids.current=15",
        ];
        let (groups, _top) = machine("0::/outer/inner", "/", "cgroup2 none rw", &files);
        assert_eq!((groups.memory_room(), groups.cpu_quota()), (Some(600), Some(0.5)));
        assert_eq!((groups.hugetlb_room(PAGE), groups.task_room()), (Some(700), Some(5)));
        assert_eq!(groups.hugetlb_room(1 << 30), None);
        let accounting = "cgroup2 none rw,memory_hugetlb_accounting";
        let (groups, _top) = machine("0::/outer/inner", "/", accounting, &files);
        assert_eq!(groups.hugetlb_room(PAGE), Some(600));
    }

    #[test]
    fn a_container_finds_its_version_1_limits_at_the_mount_point() {
        let files = [
            "job/memory.limit_in_bytes=9223372036854771712",
            "job/memory.usage_in_bytes=100",
            "job/memory.stat=inactive_file 1\nhierarchical_memory_limit 500\ntotal_inactive_file 20",
            "job/cpu.cfs_quota_us=-1",
            "cpu.cfs_quota_us=150000",
            "cpu.cfs_period_us=100000",
            "hugetlb.2MB.limit_in_bytes=0",
        ];
        let (groups, kind) =
            ("4:cpu,memory,hugetlb:/docker/1/job\n0::/", "cgroup none rw,cpu,memory,hugetlb");
        let (groups, _top) = machine(groups, "/docker/1", kind, &files);
        assert_eq!((groups.memory_room(), groups.cpu_quota()), (Some(420), Some(1.5)));
        assert_eq!((groups.hugetlb_room(PAGE), groups.task_room()), (Some(0), None));
    }

    #[test]
    fn a_namespace_finds_its_group_in_a_mount_from_outside() {
        let own = format!("a/own/job/cgroup.procs=0\n{}", std::process::id());
        let files =
            [&*own, "a/own/cpu.max=2 10", "a/other/job/cgroup.procs=0", "a/other/job/cpu.max=1 10"];
        let (groups, _top) = machine("0::/job", "/../..", "cgroup2 none rw", &files);
        assert_eq!(groups.cpu_quota(), Some(0.2));
    }
}
