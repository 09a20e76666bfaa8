//! `setup-sriov` and `csdfs doctor`, on the emulated drive.

use std::fs;

use testkit::Sandbox;

use crate::guest::{say, shell};
use crate::setup::{self, FUNCTIONS, PHYSICAL_FUNCTION, Setup};

fn function_count() -> String {
    let path = format!("/sys/bus/pci/devices/{PHYSICAL_FUNCTION}/sriov_numvfs");
    fs::read_to_string(path).unwrap().trim().into()
}

fn is_refused(cause: &str) {
    let before = function_count();
    let refusal = shell(&format!("setup-sriov --functions 2 {PHYSICAL_FUNCTION}")).finish();
    assert!(!refusal.status.success() && refusal.stderr.contains(cause), "{}", refusal.stderr);
    assert_eq!(function_count(), before);
    say(refusal.stderr.trim());
}

pub fn set_up_a_blank_machine() {
    let (sandbox, disk) = (Sandbox::new(), Setup::Kernel.disk());
    let doctor = format!("doctor --pci {} --pmem /mnt --device {disk}", FUNCTIONS[0]);
    sandbox.fails(&doctor, &["not ready (vfio, dax)"]);

    shell(&format!("/usr/bin/mke2fs -q -t ext4 {disk} 4M; mount -t ext4 {disk} /mnt"))
        .finish()
        .success();
    is_refused("is mounted on /mnt");
    let wipe = format!("umount /mnt; dd if=/dev/zero of={disk} bs=1M count=1 conv=fsync");
    shell(&wipe).finish().success();

    let three = format!("setup-sriov --functions 3 --namespace 3 {PHYSICAL_FUNCTION}");
    let planned = shell(&format!("{three} --dry-run")).finish().success();
    assert!(planned.contains("--act=9") && function_count() == "0", "{planned}");
    let done = shell(&three).finish().success();
    assert!(
        FUNCTIONS.iter().all(|function| done.contains(&format!("{function} is ready"))),
        "{done}"
    );
    shell("/usr/bin/mke2fs -q -F -t ext4 -b 4096 /dev/pmem0; mount -t ext4 -o dax /dev/pmem0 /mnt")
        .finish()
        .success();

    let report = sandbox.ok(&doctor);
    // Debian 12's kernel has no fast path. A remedy is indented.
    let mut findings = report.lines().filter(|line| !line.starts_with(' '));
    assert!(findings.all(|line| line.starts_with("ok ") || line.contains("Linux 6.6")), "{report}");
    say(report.trim());
    if cfg!(feature = "spdk") {
        sandbox.write("pci.json", setup::on_function(FUNCTIONS[2]));
        assert!(sandbox.ok("doctor --spdk-config pci.json").contains(FUNCTIONS[2]));
    }
}

pub fn a_drive_in_use_is_refused() {
    is_refused("is in use by process");
}
