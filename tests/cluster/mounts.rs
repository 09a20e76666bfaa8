//! Programs on the mounts of several nodes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::Signal;
use testkit::Need;
use testkit::cluster::Cluster;

use crate::sharing::open;

testkit::tests![
    each_mount_sees_what_another_has_just_done,
    locks_on_mounts_hold_across_nodes,
    a_lock_is_free_when_its_last_close_returns_and_not_before,
    a_node_outlives_its_clients_and_its_mount_and_remounts_when_it_rejoins;
    all need [Need::Fuse]
];

/// Runs a script in which `a` and `b` are the mounts of two nodes.
#[track_caller]
fn shell(cluster: &Cluster, script: &str) -> String {
    let [a, b] = [0, 1].map(|index| cluster.nodes[index].sandbox.path("mnt").display().to_string());
    cluster.nodes[0].sandbox.shell(&format!("ln -sfn {a} a; ln -sfn {b} b; {script}")).success()
}

fn each_mount_sees_what_another_has_just_done() {
    let cluster = Cluster::mounted(2);
    let script = "mkdir a/dir; for n in {1..20}; do
            echo $n >a/dir/file; [[ $(<b/dir/file) == $n ]]
            chmod 60$((n % 8)) b/dir/file; [[ $(stat -c %a a/dir/file) == 60$((n % 8)) ]]
            mv b/dir/file b/moved; [[ ! -e a/dir/file && $(<a/moved) == $n ]]
            rm a/moved; [[ ! -e b/moved && -z $(ls b/dir) ]]
        done
        append() { for n in {1..200}; do echo $1 $n; done >>$1/log; }
        append a & append b; wait $!
        # A shell writes through stdio, which never takes the fast path.
        printf 'run %03d\\n' {1..200} >lines
        $CSDFS run -- dd if=lines bs=8 status=none >>a/log & append b; wait $!
        cp /bin/true a/program; b/program
        cut -d' ' -f1 b/log | sort | uniq -c";
    assert_eq!(
        Vec::from_iter(shell(&cluster, script).split_whitespace()),
        ["200", "a", "400", "b", "200", "run"]
    );
    assert!(cluster.nodes[0].sandbox.figure("/mount/preloaded_calls") >= 190);

    let [writer, reader] = [0, 1].map(|index| {
        File::options()
            .read(true)
            .write(true)
            .open(cluster.nodes[index].sandbox.path("mnt/log"))
            .unwrap()
    });
    for round in 0..50 {
        let mut byte = [0];
        writer.write_all_at(&[round], 100_000 + u64::from(round)).unwrap();
        reader.read_exact_at(&mut byte, 100_000 + u64::from(round)).unwrap();
        assert_eq!(byte, [round]);
    }
    drop((writer, reader));
    cluster.finish();
}

fn locks_on_mounts_hold_across_nodes() {
    let cluster = Cluster::mounted(2);
    let script = "echo 0 >a/count; exec 9>a/lock; flock 9
        flock -n b/lock true 9>&- || echo refused
        timeout 0.3 flock b/lock true 9>&- || echo interrupted
        for mount in a b a b; do
            for n in {1..5}; do flock $mount/lock bash -c \"echo \\$((\\$(<$mount/count) + 1)) >$mount/count\"; done 9>&- &
        done
        exec 9>&-; wait; cat b/count";
    assert_eq!(shell(&cluster, script), "refused\ninterrupted\n20\n");

    let (native, path) =
        (open(&cluster.nodes[0].client(), "/count"), cluster.nodes[1].sandbox.path("mnt/count"));
    let program = File::options().write(true).open(&path).unwrap();
    rustix::fs::fcntl_lock(&program, rustix::fs::FlockOperation::NonBlockingLockExclusive).unwrap();
    assert!(native.try_lock_range(libfs::LockKind::Shared, 5..6).is_err());
    // Any close ends a process's POSIX locks.
    fs::read(&path).unwrap();
    native.try_lock_range(libfs::LockKind::Shared, 5..6).unwrap();
    assert!(
        rustix::fs::fcntl_lock(&program, rustix::fs::FlockOperation::NonBlockingLockExclusive)
            .is_err()
    );
}

fn a_lock_is_free_when_its_last_close_returns_and_not_before() {
    let cluster = Cluster::mounted(2);
    let native = open(&cluster.nodes[1].client(), "/lock");
    cluster.nodes[0].sandbox.write("closes.c", include_str!("closes.c"));
    shell(&cluster, "cc -Wall -Wextra -Werror -o closes closes.c; ./closes a/lock b/lock");
    for _ in 0..20 {
        shell(&cluster, "flock -n a/lock true");
        native.try_lock().unwrap();
        native.unlock().unwrap();
    }
}

fn a_node_outlives_its_clients_and_its_mount_and_remounts_when_it_rejoins() {
    let mut cluster = Cluster::mounted(3);
    // It dies as it waits for more input, with a lock, a lease and queued writes.
    let script = r#"mkfifo pipe; exec 8<>pipe 9>mnt/file; flock 9
        printf 'x\n%.0s' {1..99} >&8; exec "$@" <&8 >&9"#;
    let mut wrapper = Command::new("bash");
    wrapper.args(["-ec", script, "-"]);
    let writer = cluster.nodes[0].sandbox.spawn_within(wrapper, "run -- dd bs=2");
    cluster.wait_until("all but the first three writes have taken the fast path", |cluster| {
        cluster.nodes[0].sandbox.figure("/mount/preloaded_calls") == 96
    });
    writer.kill();
    assert_eq!(shell(&cluster, "flock b/file true; wc -l <b/file"), "99\n");
    assert!(cluster.nodes[0].sandbox.figure("/sharing/queued_writes") > 0);
    let locked = File::open(cluster.nodes[0].sandbox.path("mnt/file")).unwrap();
    locked.lock().unwrap();
    // Only root can break the connection while a file is open.
    let _locked = testkit::is_root().then_some(locked);
    cluster.nodes[0].force_unmount();
    cluster.wait_until("the mount has gone", |cluster| {
        cluster.nodes[0].sandbox.status()["mount"].is_null()
    });
    shell(&cluster, "flock b/file head -c 9M /dev/urandom >b/large; sync b/large");
    let replica = &cluster.nodes[0].sandbox;
    replica.ok("checkpoint");
    assert!(cluster.nodes[0].figure("applied_bytes") > 9 << 20 && replica.status()["clients"] == 1);

    cluster.nodes[0].signal(Signal::STOP);
    cluster.await_chain(&[1, 2]);
    fs::write(cluster.nodes[1].sandbox.path("mnt/file"), "later").unwrap();
    cluster.nodes[0].signal(Signal::CONT);
    cluster.await_chain(&[0, 1, 2]);
    assert_eq!(shell(&cluster, "cat a/file"), "later");
    cluster.finish();
}
