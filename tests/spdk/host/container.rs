//! SPDK under the restrictions of a container.

use std::process::Command;

use testkit::cgroup::Cgroup;
use testkit::{Need, tree};

use super::{MALLOC, sandbox};

testkit::tests![
    it_starts_with_only_its_own_directory_to_write,
    a_cpu_quota_is_warned_of_with_its_remedy,
    too_few_tasks_are_an_error;
    all need [Need::Root, Need::Namespaces("-mC"), Need::Cgroup("cpu"), Need::Cgroup("pids")]
];

fn it_starts_with_only_its_own_directory_to_write() {
    let (sandbox, mut wrapper) = (sandbox(), Command::new("unshare"));
    let script = r#"mount --bind . .; cd "$PWD"
        for dir in /var/tmp /tmp /run /dev/shm; do mount --rbind $dir $dir; mount -o remount,bind,ro $dir; done
        cd "$PWD"; TMPDIR=/proc exec "$@""#;
    wrapper.args(["-m", "sh", "-ec", script, "-"]);
    let before = tree::names(&sandbox.path(""));
    let mut runtime = sandbox.spawn_within(wrapper, &format!("serve {MALLOC}"));
    runtime.wait_for_log(" serving ");
    sandbox.ok("put data /data");
    assert!(!sandbox.stop(runtime).contains("EAL"));
    assert_eq!(tree::names(&sandbox.path("")), before);
}

fn a_cpu_quota_is_warned_of_with_its_remedy() {
    let (sandbox, group) = (sandbox(), Cgroup::new("cpu").unwrap());
    group.set(&["cpu.max", "cpu.cfs_quota_us"], "90000");
    for (more, words) in
        [("", "sleeps as soon as it is idle"), ("--spdk-busy-poll", "without --spdk-busy-poll")]
    {
        let mut runtime = sandbox.spawn_within(group.wrapper(), &format!("serve {MALLOC} {more}"));
        runtime.wait_for_log(" serving ");
        sandbox.ok("put data /data");
        let log = sandbox.stop(runtime);
        assert!(log.contains("CPU quota is 0.9 CPUs") && log.contains(words), "{log}");
    }
}

fn too_few_tasks_are_an_error() {
    let (sandbox, group) = (sandbox(), Cgroup::new("pids").unwrap());
    group.set(&["pids.max"], "2");
    sandbox
        .spawn_within(group.wrapper(), &format!("serve {MALLOC}"))
        .finish()
        .failure(&["pids.max"]);
}
