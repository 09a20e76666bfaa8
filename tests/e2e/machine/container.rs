//! The embedded host in real cgroups.

use testkit::cgroup::Cgroup;
use testkit::{Need, Sandbox, tree};

testkit::tests![
    a_memory_limit_is_found_from_within_a_namespace,
    a_cpu_quota_is_warned_of,
    too_few_tasks_are_an_error,
    running_out_of_tasks_later_fails_no_write;
    all need [Need::Root, Need::Namespaces("-C"), Need::Cgroup("cpu"), Need::Cgroup("memory"), Need::Cgroup("pids")]
];

fn a_memory_limit_is_found_from_within_a_namespace() {
    let (sandbox, group) = (Sandbox::new(), Cgroup::new("memory").unwrap());
    group.set(&["memory.high", "memory.limit_in_bytes"], "200M");
    let refused = sandbox.spawn_within(group.wrapper(), "serve --device malloc:256M").finish();
    refused.failure(&["the cgroup's memory limit"]);
}

fn a_cpu_quota_is_warned_of() {
    let (sandbox, group) = (Sandbox::new(), Cgroup::new("cpu").unwrap());
    group.set(&["cpu.max", "cpu.cfs_quota_us"], "90000");
    let mut runtime = sandbox.spawn_within(group.wrapper(), "serve --device malloc:32M");
    runtime.wait_for_log(" serving ");
    assert!(sandbox.stop(runtime).contains("CPU quota is 0.9 CPUs, so the reactor sleeps"));
}

fn too_few_tasks_are_an_error() {
    let (sandbox, group) = (Sandbox::new(), Cgroup::new("pids").unwrap());
    sandbox.shell("mkdir mnt").success();
    for (limit, more) in [("1", ""), ("3", ""), ("10", "--mount mnt")] {
        group.set(&["pids.max"], limit);
        let serve = format!("serve --device malloc:32M {more}");
        sandbox.spawn_within(group.wrapper(), &serve).finish().failure(&["pids.max"]);
    }
}

fn running_out_of_tasks_later_fails_no_write() {
    let (sandbox, group) = (Sandbox::new(), Cgroup::new("pids").unwrap());
    sandbox.ok("mkfs image --size 32M");
    let allows_io_uring =
        !sandbox.stop(sandbox.serve("--device image")).contains("io_uring is refused");
    // With no room from the start, io_uring never gets a thread for a flush.
    group.set(&["pids.max"], if allows_io_uring { "1" } else { "max" });
    sandbox.spawn_within(group.wrapper(), "mkfs --force image").finish().success();

    group.set(&["pids.max"], "max");
    let mut runtime = sandbox.spawn_within(group.wrapper(), "serve --device image");
    runtime.wait_for_log(" serving ");
    group.set(&["pids.max"], "1");
    tree::write_random(&sandbox.path("data"), 3 << 20);
    sandbox.ok("put data /data");
    sandbox.assert_holds("/data", "data");
    sandbox.stop(runtime);
}
