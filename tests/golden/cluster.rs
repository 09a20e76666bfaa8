//! A cluster must start again from what an earlier release left on its devices and in etcd.

use std::collections::BTreeSet;
use std::path::Path;

use format::cluster::{Departure, Record};
use testkit::etcd::Etcd;
use testkit::{Need, Sandbox, Test, wait_until};

use crate::{Golden, NODES, gateway, test};

/// The bytes that etcd held when the member was killed.
pub const RECORD: &str = "record.json";

pub fn tests(dir: &Path) -> [Test; 3] {
    [
        test(dir, "the_record_names_the_member_and_is_written_as_it_was", read_and_write),
        test(dir, "the_member_revives_its_cluster_and_the_laggard_catches_up", revive)
            .needs(&[Need::Etcd]),
        test(dir, "the_member_founds_a_new_cluster", found).needs(&[Need::Etcd]),
    ]
}

/// The tests of a set whose devices and record remember epochs.
pub fn tests_of_epochs(dir: &Path) -> [Test; 3] {
    let [record, revival, _] = tests(dir);
    [record, revival, test(dir, "the_devices_and_the_record_remember_their_epochs", remember)]
}

pub fn flags(etcd: &Etcd, node: &str) -> String {
    format!("--device image {} --insecure --listen 127.0.0.1:0", etcd.flags(node))
}

fn record(dir: &Path) -> (String, Record) {
    let text = std::fs::read_to_string(dir.join(RECORD)).unwrap();
    let record = serde_json::from_str(&text).unwrap();
    (text, record)
}

fn nodes(dir: &Path) -> [Golden; 2] {
    NODES.map(|name| Golden { dir: dir.into(), name })
}

/// The number in a manifest's line, or in what is left of it after the path.
fn inode(line: &str) -> u64 {
    line.split_once("inode=").unwrap().1.split(' ').next().unwrap().parse().unwrap()
}

/// Makes a file, whose number must be of the node's epoch and above all in the manifest.
fn make_a_file(golden: &Golden, sandbox: &Sandbox) {
    let client = sandbox.client();
    client.write("/new", "new").and_then(|()| client.sync()).unwrap();
    let number = client.metadata("/new").unwrap().ino();
    assert_eq!(sandbox.status()["cluster"]["epoch"], number >> 40);
    assert!(golden.manifest().lines().all(|line| inode(line) >> 40 < number >> 40));
}

fn read_and_write(dir: &Path) {
    let (text, record) = record(dir);
    assert!(record.is_valid());
    assert_eq!(serde_json::json!(record).to_string(), text);
    let [member, laggard] = nodes(dir).map(|it| it.unpack().image("image").superblock().membership);
    assert_eq!([member.cluster, laggard.cluster], [record.cluster; 2]);
    let name_of = |copy| record.chain.iter().find(|it| it.copy == copy).map(|it| &*it.name);
    assert_eq!([member.copy, laggard.copy].map(name_of), [Some("b"), None]);
}

fn remember(dir: &Path) {
    let (_, record) = record(dir);
    let [member, laggard] = nodes(dir).map(|it| it.unpack().image("image").superblock().membership);
    let (last, before) = (record.identify(), *record.past.last().unwrap());
    assert_eq!([member.epochs.written, member.epochs.seen], [last, last]);
    assert_eq!([laggard.epochs.written, laggard.epochs.seen], [before, last]);
    assert_eq!([member, laggard].map(|it| it.epochs.was_left_out), [false, true]);
    assert_eq!([member, laggard].map(|it| it.epochs.names()), [["a", "b"]; 2]);
    let departed = Departure { name: "c".into(), copy: laggard.copy, epoch: before.number };
    assert_eq!(record.departed, [departed]);
}

fn revive(dir: &Path) {
    let (etcd, (mut text, record)) = (Etcd::speaking("http"), record(dir));
    // The nodes call the last chain, whose ports may be anybody's by now. Nobody listens on port 0.
    record.chain.iter().for_each(|it| text = text.replace(&it.address, "127.0.0.1:0"));
    gateway::put(&etcd, &text);
    let goldens = nodes(dir);
    let [member, laggard] = goldens.each_ref().map(Golden::unpack);
    let mut second = laggard.spawn(&format!("serve {}", flags(&etcd, "c")));
    second.wait_for_log("waiting for a node of the last chain");
    let first = member.serve(&flags(&etcd, "b"));
    second.wait_for_log("serving in epoch");
    wait_until("both serve", || {
        [&member, &laggard].iter().all(|it| it.status()["cluster"]["state"] == "serving")
    });
    for sandbox in [&member, &laggard] {
        assert_eq!(goldens[0].differences(sandbox), [""; 0]);
    }

    // The stored stamps have told it which inodes differ, so it has copied no others.
    let manifests = goldens.each_ref().map(Golden::manifest);
    let [new, old] = manifests.each_ref().map(|text| {
        BTreeSet::from_iter(text.lines().map(|line| &line[line.find("inode=").unwrap()..]))
    });
    let changed = BTreeSet::from_iter(new.symmetric_difference(&old).map(|line| inode(line)));
    assert_eq!(laggard.status()["cluster"]["catch_up_inodes"], changed.len());

    make_a_file(&goldens[0], &laggard);
    assert_eq!(member.ok("cat /new"), "new");
    let next: Record = serde_json::from_slice(&gateway::get(&etcd)).unwrap();
    assert!(next.cluster == record.cluster && next.epoch > record.epoch);
    for (sandbox, runtime) in [(&laggard, second), (&member, first)] {
        sandbox.stop(runtime);
        sandbox.ok("fsck image");
    }
}

fn found(dir: &Path) {
    let (etcd, [golden, _]) = (Etcd::speaking("http"), nodes(dir));
    let sandbox = golden.unpack();
    let runtime = sandbox.serve(&format!("{} --found --min-copies 1", flags(&etcd, "b")));
    assert_eq!(golden.differences(&sandbox), [""; 0]);
    make_a_file(&golden, &sandbox);
    sandbox.stop(runtime);
    sandbox.ok("fsck image");
}
