//! An etcd that has authentication on, or its gateway off.

use std::process::Command;

use testkit::cluster::Cluster;
use testkit::etcd::Etcd;
use testkit::{Process, Sandbox};

testkit::tests![
    an_etcd_with_authentication_is_used_or_its_reason_given,
    a_gateway_that_is_off_is_named,
    mistakes_with_the_password_are_named,
];

const PASSWORD: &str = "sésame-1";

/// Starts the node `c`, which must come to say each of `words`.
#[track_caller]
fn assert_waits(cluster: &Cluster, flags: &str, password: &str, words: [&str; 2]) {
    let mut wrapper = Command::new("env");
    wrapper.env("CSDFS_ETCD_PASSWORD", password);
    let args = format!("{} {flags}", cluster.args(2, "c"));
    let mut node = cluster.nodes[2].sandbox.spawn_within(wrapper, &args);
    words.into_iter().for_each(|words| node.wait_for_log(words));
    assert!(!node.stderr().contains(password));
}

fn an_etcd_with_authentication_is_used_or_its_reason_given() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    for node in &mut cluster.nodes[..2] {
        // As an editor on Windows saves it.
        node.sandbox.write("password", format!("\u{feff}{PASSWORD}\r\n"));
        node.flags += " --etcd-user csdfs --etcd-password-file password";
    }
    // This one has joined before authentication is turned on.
    cluster.start(0);
    cluster.await_chain(&[0]);
    for command in [
        "user add root:root",
        "user grant-role root root",
        &format!("user add csdfs:{PASSWORD}"),
        "user add idle:secret-2",
        "role add csdfs",
        "role grant-permission csdfs readwrite /csdfs/test",
        "user grant-role csdfs csdfs",
        "auth enable",
    ] {
        cluster.etcd.control(command);
    }
    cluster.start(1);
    cluster.await_chain(&[0, 1]);

    assert_waits(&cluster, "", PASSWORD, ["user name is empty", "--etcd-user"]);
    assert_waits(
        &cluster,
        "--etcd-user csdfs",
        "secret-2",
        ["invalid user ID or password", "check"],
    );
    assert_waits(&cluster, "--etcd-user idle", "secret-2", ["permission denied", "role"]);
    let tls = cluster.etcd.sandbox.path("tls").display().to_string();
    let named =
        format!("--etcd-ca {tls}/ca.crt --etcd-cert {tls}/etcd.crt --etcd-key {tls}/etcd.key");
    assert_waits(&cluster, &named, PASSWORD, ["CommonName of client", "no common name"]);

    // A restart voids every token, as their expiry does.
    cluster.etcd.kill();
    cluster.etcd.start(Command::new("env"));
    let log = cluster.nodes[1].stop();
    cluster.await_chain(&[0]);
    assert!(!(log + &cluster.nodes[0].sandbox.ok("status --json")).contains(PASSWORD));
}

fn a_gateway_that_is_off_is_named() {
    let mut etcd = Etcd::speaking("http");
    etcd.kill();
    let (url, peer_url) = (&etcd.url, &etcd.peer_url);
    let settings = format!(
        "data-dir: other\nlisten-client-urls: {url}\nadvertise-client-urls: {url}\nlisten-peer-urls: {peer_url}\n\
         initial-advertise-peer-urls: {peer_url}\ninitial-cluster: default={peer_url}\nenable-grpc-gateway: false\n"
    );
    etcd.sandbox.write("etcd.yml", settings);
    let _etcd = Process::spawn(
        Command::new("etcd").args(["--config-file", "etcd.yml"]).current_dir(etcd.sandbox.path("")),
    );
    let sandbox = Sandbox::new();
    let flags = format!("{} --insecure --listen 127.0.0.1:0", etcd.flags("a"));
    let mut node = sandbox.spawn(&format!("serve --device malloc:64M {flags}"));
    node.wait_for_log("404 page not found");
    node.wait_for_log("--config-file; add `enable-grpc-gateway: true`");
}

fn mistakes_with_the_password_are_named() {
    let sandbox = Sandbox::new();
    sandbox.ok("certs tls a");
    sandbox.write("empty", "\n");
    sandbox.write("two", "csdfs\nsecret\n");
    let node = "serve --cluster test --node a --listen 127.0.0.1:0 --etcd https://127.0.0.1:0 \
                --tls-ca tls/ca.crt --tls-cert tls/a.crt --tls-key tls/a.key --etcd-user";
    for (flags, words) in [
        ("csdfs", "CSDFS_ETCD_PASSWORD"),
        ("csdfs:secret", "only a name"),
        ("csdfs --etcd-password-file missing", "No such file"),
        ("csdfs --etcd-password-file empty", "one line"),
        ("csdfs --etcd-password-file two", "one line"),
    ] {
        sandbox.fails(&format!("{node} {flags}"), &[words]);
    }
}
