//! `csdfs doctor` and `scripts/setup-sriov`, on a mock of `/sys`, `/proc` and `/dev`.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use serde_json::Value;
use testkit::{Finished, Sandbox};

testkit::tests![
    doctor_passes_a_ready_machine_and_names_each_fault,
    doctor_judges_files_and_directories,
    doctor_tells_of_the_limits_of_its_cgroup,
    a_dry_run_of_setup_sriov_prints_its_plan,
    setup_sriov_refuses_a_drive_that_is_in_use_or_unfit,
];

const PF: &str = "sys/bus/pci/devices/0000:01:00.0";
const VF: &str = "sys/bus/pci/devices/0000:01:00.1";
const HUGE: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";
const DISK: &str = "sys/class/nvme-subsystem/nvme-subsys0/nvme0n1";

/// Answers the questions of `setup-sriov` as nvme-cli does, and refuses to change anything.
const NVME: &str = r#"#!/bin/sh
case $1 in
primary-ctrl-caps) echo '{"cntlid":7,"vqfrt":20,"vqfrsm":8,"vqgran":1,"vifrt":6,"vifrsm":8,"vigran":2}' ;;
list-secondary) echo '{"secondary-controllers":[
  {"secondary-controller-identifier":11,"virtual-function-number":1},
  {"secondary-controller-identifier":12,"virtual-function-number":2}]}' ;;
list-ctrl) echo '{"ctrl_list":[{"ctrl_id":7},{"ctrl_id":11}]}' ;;
*) exit 1 ;;
esac
"#;

/// A machine with a drive whose first virtual function is ready.
struct Mock(Sandbox);

impl Mock {
    fn new() -> Mock {
        let mock = Mock(Sandbox::new());
        for entry in [
            &format!("{PF}/class=0x010802"),
            &format!("{PF}/sriov_totalvfs=2"),
            &format!("{PF}/sriov_numvfs=1"),
            &format!("{PF}/driver->nvme"),
            &format!("{PF}/iommu_group/type=DMA"),
            &format!("{PF}/nvme/nvme0/state=live"),
            &format!("{PF}/virtfn0->../0000:01:00.1"),
            &format!("{VF}/class=0x010802"),
            &format!("{VF}/physfn->../0000:01:00.0"),
            &format!("{VF}/driver->vfio-pci"),
            &format!("{VF}/iommu_group->../../../../kernel/iommu_groups/5"),
            "sys/kernel/iommu_groups/5/devices/0000:01:00.1=",
            "sys/class/nvme-subsystem/nvme-subsys0/nvme0=",
            &format!("{DISK}/dev=259:0"),
            &format!("{DISK}/nvme0n1p1/dev=259:1"),
            &format!("{HUGE}/nr_hugepages=512"),
            &format!("{HUGE}/free_hugepages=512"),
            "proc/self/limits=Max locked memory  unlimited  unlimited  bytes",
            "proc/self/status=CapEff:\t0000000000200000",
            "proc/self/mountinfo=1 0 259:10 / /pmem rw - ext4 /dev/pmem0 rw,dax=always",
            "proc/sys/kernel/osrelease=6.12-rc1",
            "proc/7/fd/0->/dev/nvme0n10",
            "dev/vfio/5=",
            "dev/nvme0=",
            "dev/fuse=",
        ] {
            mock.set(entry);
        }
        mock
    }

    /// Takes `path=text`, `path->target`, or a path to remove.
    fn set(&self, entry: &str) {
        let (link, file) = (entry.split_once("->"), entry.split_once('='));
        let path = self.0.path("root").join(link.or(file).map_or(entry, |(path, _)| path));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        testkit::tree::remove(&path);
        match (link, file) {
            (Some((_, target)), _) => symlink(target, path).unwrap(),
            (_, Some((_, text))) => fs::write(path, format!("{text}\n")).unwrap(),
            _ => {}
        }
    }

    /// The findings that are not "ok" or "skip", as `verdict check: found; remedy`.
    fn complaints(&self, args: &str) -> Vec<String> {
        let run = self.0.spawn(&format!("doctor --root root --json {args}")).finish();
        let findings: Vec<Value> = serde_json::from_slice(&run.stdout).unwrap();
        assert_eq!(
            run.status.success(),
            findings.iter().all(|finding| finding["verdict"] != "fail")
        );
        let complaint = |finding: &Value| {
            let [verdict, check, found, remedy] =
                ["verdict", "check", "found", "remedy"].map(|key| finding[key].as_str());
            (!matches!(verdict?, "ok" | "skip")).then(|| {
                format!(
                    "{} {}: {}; {}",
                    verdict.unwrap(),
                    check.unwrap(),
                    found.unwrap(),
                    remedy.unwrap()
                )
            })
        };
        findings.iter().filter_map(complaint).collect()
    }

    fn setup_sriov(&self, args: &str) -> Finished {
        self.0.write("nvme", NVME);
        fs::set_permissions(self.0.path("nvme"), fs::Permissions::from_mode(0o755)).unwrap();
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/setup-sriov");
        self.0.shell(&format!(
            "PATH=$PWD:$PATH SETUP_SRIOV_ROOT=$PWD/root '{script}' --dry-run {args}"
        ))
    }
}

fn doctor_passes_a_ready_machine_and_names_each_fault() {
    let ready = Mock::new();
    for spelling in ["0000:01:00.1", "01:00.1", "1:0.1", "0000.01.00.1"] {
        assert_eq!(ready.complaints(&format!("--pci {spelling}")), [""; 0]);
    }
    ready.0.fails("doctor --root root --pci nvme0", &["PCI address"]);
    assert!(ready.complaints("--pci 01:00.0")[0].contains("use a virtual function"));
    assert!(ready.complaints("--pci 01:00.2")[0].contains("does not exist"));
    for (change, start, remedy) in [
        (format!("{HUGE}/free_hugepages=12"), "fail hugepages", "vm.nr_hugepages=1012"),
        ("sys/kernel/iommu_groups/5/name=vfio-noiommu".into(), "fail iommu", "intel_iommu=on"),
        (format!("{VF}/driver->nvme"), "fail vfio", "setup-sriov 0000:01:00.0"),
        (format!("{VF}/class=0x020000"), "fail vfio", "lspci"),
        ("sys/kernel/iommu_groups/5/devices/0000:01:00.0=".into(), "fail vfio", "ACS"),
        ("dev/vfio/5".into(), "fail vfio", "chown"),
        (
            "proc/self/limits=Max locked memory 8388608 8388608".into(),
            "fail memlock",
            "limits.conf",
        ),
        ("dev/fuse".into(), "warn fuse", "modprobe fuse"),
        ("proc/sys/kernel/osrelease=6.5.0-50-amd64".into(), "warn fuse", "newer kernel"),
    ] {
        let mock = Mock::new();
        mock.set(&change);
        let [complaint] = &mock.complaints("--pci 01:00.1")[..] else { panic!("{change}") };
        assert!(complaint.starts_with(start) && complaint.contains(remedy), "{complaint}");
        // Without a PCI device none of it is needed.
        assert!(mock.complaints("").iter().all(|complaint| complaint.starts_with("warn")));
    }
}

fn doctor_judges_files_and_directories() {
    let mock = Mock::new();
    mock.0.write("image", "");
    assert_eq!(mock.complaints("--device image"), [""; 0]);
    assert!(mock.complaints("--device missing")[0].starts_with("fail flush"));
    assert!(mock.complaints("--device root")[0].contains("neither a file"));
    assert!(
        mock.complaints("--pmem /dev/shm")[0]
            .contains("tmpfs, which a power cut empties; use a directory under /pmem")
    );
    assert!(mock.complaints("--pmem no/such")[0].contains("No such file"));
    let number = mock.0.path("image").metadata().unwrap().dev();
    let number = format!("{}:{}", rustix::fs::major(number), rustix::fs::minor(number));
    for (mount, start) in
        [("ext4 /dev/a rw,nobarrier", "fail flush"), ("tmpfs none rw", "warn flush")]
    {
        mock.set(&format!("proc/self/mountinfo=1 0 {number} / /data rw - {mount}"));
        assert!(mock.complaints("--device image")[0].starts_with(start));
    }
    if cfg!(feature = "spdk") {
        let example = include_str!("../../../spdk/examples/nvme-pcie.json");
        mock.0.write("pci.json", example);
        assert_eq!(mock.complaints("--spdk-config pci.json"), [""; 0]);
        let off =
            r#""config": [{"method": "bdev_nvme_set_options", "params": {"enable_flush": false}},"#;
        mock.0.write("pci.json", example.replace(r#""config": ["#, off));
        assert!(mock.complaints("--spdk-config pci.json")[0].contains("enable_flush"));
    }
}

fn doctor_tells_of_the_limits_of_its_cgroup() {
    for (file, start, remedy) in [
        ("hugetlb.2MB.max=0", "warn hugepages", "may take 0; clients get ordinary pages"),
        ("hugetlb.2MB.rsvd.max=4194304", "warn hugepages", "raise the cgroup's hugetlb limit"),
        ("memory.high=104857600", "warn memory", "leaves 100.00 MiB"),
        ("cpu.max=50000 100000", "warn cpu", "raise the quota"),
        ("pids.max=8", "warn pids", "pids.max"),
    ] {
        let mock = Mock::new();
        mock.set("proc/self/cgroup=0::/job");
        mock.set("proc/self/mountinfo=2 1 0:9 / /groups rw - cgroup2 none rw");
        for file in ["memory.current=0", "pids.current=1", file] {
            mock.set(&format!("groups/job/{file}"));
        }
        let [complaint] = &mock.complaints("")[..] else { panic!("{file}") };
        assert!(complaint.starts_with(start) && complaint.contains(remedy), "{complaint}");
    }
    let mock = Mock::new();
    mock.set("proc/self/status=CapEff:\t0000000000200000\nMems_allowed_list:\t1");
    mock.set("sys/devices/system/node/node1/hugepages/hugepages-2048kB/free_hugepages=0");
    assert!(mock.complaints("")[0].contains("cpuset"));
}

fn a_dry_run_of_setup_sriov_prints_its_plan() {
    let mock = Mock::new();
    let plan = mock.setup_sriov("--functions=2 --namespace 1 01:00.0").success();
    let mut lines = plan.lines();
    for step in [
        &format!("echo 0 > /{PF}/sriov_numvfs"),
        "modprobe vfio-pci",
        "--cntlid=7 --rt=0 --nr=0 --act=1",
        &format!("echo 2 > /{PF}/sriov_numvfs"),
        "--cntlid=11 --rt=0 --nr=8 --act=8",
        "--cntlid=12 --rt=1 --nr=2 --act=8",
        "--cntlid=12 --act=9",
        "attach-ns /dev/nvme0 --namespace-id=1 --controllers=12",
        "virtfn1/driver_override",
    ] {
        assert!(lines.any(|line| line.ends_with(step)), "no {step:?} in its place in:\n{plan}");
    }
    assert!(!plan.contains("--controllers=11"), "{plan}");
    assert_eq!(mock.0.read(&format!("root/{PF}/sriov_numvfs")), b"1\n");
}

fn setup_sriov_refuses_a_drive_that_is_in_use_or_unfit() {
    for (change, args, cause) in [
        (
            "proc/self/mountinfo=1 0 259:1 / /home rw - xfs /dev/root rw",
            "",
            "nvme0n1p1 is mounted on /home",
        ),
        ("proc/self/mountinfo=1 0 0:31 / /b rw - btrfs /dev/nvme0n1 rw", "", "is mounted on /b"),
        ("sys/fs/btrfs/id/devices/nvme0n1=", "", "mounted Btrfs"),
        ("proc/swaps=/dev/nvme0n1p1 partition 1 0 -2", "", "swap"),
        (&format!("{DISK}/holders/dm-0="), "", "in use by dm-0"),
        ("proc/42/fd/3->/dev/nvme0n1", "", "in use by process 42"),
        ("proc/42/fd/3->/dev/vfio/5", "--functions 0", "/dev/vfio/5 is in use by process 42"),
        (&format!("{PF}/sriov_totalvfs"), "", "no SR-IOV"),
        (&format!("{PF}/iommu_group"), "", "IOMMU"),
        (&format!("{PF}/nvme"), "", "nvme driver"),
        ("none", "--functions 3", "at most 2"),
        ("none", "--queues 9", "from 2 to 8"),
        ("none", "--queues", "needs a number"),
    ] {
        let mock = Mock::new();
        mock.set(change);
        let run = mock.setup_sriov(&format!("0000:01:00.0 {args}"));
        assert!(run.status.code() == Some(1) && run.stdout.is_empty(), "{change}: {}", run.stderr);
        assert!(run.stderr.lines().count() == 1 && run.stderr.contains(cause), "{}", run.stderr);
    }
    assert!(Mock::new().setup_sriov("01:00.1").stderr.contains("give 0000:01:00.0"));
}
