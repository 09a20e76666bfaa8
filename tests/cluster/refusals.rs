//! Who is kept out of a cluster, and what is said about it.

use std::io::{Read, Write};
use std::net::TcpStream;

use format::cluster::{MAX_EPOCH, Run};
use libfs::LockKind;
use protocol::cluster::{Hello, Lane, VERSION};
use rustix::io::Errno;
use testkit::Sandbox;
use testkit::cluster::Cluster;
use testkit::etcd::Etcd;

use crate::sharing::open;

testkit::tests![
    mistakes_in_the_options_are_named,
    strangers_are_refused_and_the_cluster_goes_on,
    a_peer_that_sends_nonsense_loses_only_its_connection,
    a_ninth_node_is_refused,
    the_last_epoch_has_no_successor,
    a_node_has_a_limited_number_of_locks
];

fn mistakes_in_the_options_are_named() {
    let sandbox = Sandbox::new();
    sandbox.ok("certs tls a b");
    sandbox.ok("certs tls c");
    sandbox.ok("certs other a");
    sandbox.fails("certs tls d a", &["a.crt exists"]);
    sandbox.ok(&format!("certs tls {}", "n".repeat(63)));
    sandbox.fails(&format!("certs tls {}", "n".repeat(64)), &["up to 63"]);
    sandbox.fails("certs tls ../a", &["small letters"]);
    sandbox.fails("certs tls etcd=host:2379", &["without ports"]);
    assert!(!sandbox.path("tls/d.key").exists());
    let node = "serve --cluster test --node a --listen 127.0.0.1:0";
    let tls = |ca, cert, key| {
        format!("--etcd https://127.0.0.1:0 --tls-ca {ca} --tls-cert {cert} --tls-key {key}")
    };
    for (flags, words) in [
        ("--etcd https://127.0.0.1:0".into(), &["--tls-ca", "--insecure"][..]),
        ("--replication-window 255K".into(), &["256K to 128M"]),
        ("--replication-window 129M".into(), &["256K to 128M"]),
        ("--etcd 127.0.0.1:0 --insecure".into(), &["not the URL"]),
        (tls("tls/ca.crt", "tls/a.crt", "tls/a.key").replace("https", "http"), &["without TLS"]),
        (tls("tls/ca.crt", "tls/c.crt", "tls/c.key"), &["c.crt", "not made out to the node a"]),
        (tls("tls/ca.crt", "tls/a.crt", "tls/b.key"), &["b.key", "is not the key"]),
        (tls("other/ca.crt", "tls/a.crt", "tls/a.key"), &["a.crt", "not vouched for"]),
        (tls("tls/ca.key", "tls/a.crt", "tls/a.key"), &["ca.key", "no certificate"]),
        (tls("tls/ca.crt", "tls/a.crt", "missing"), &["missing", "cannot be read"]),
    ] {
        sandbox.fails(&format!("{node} {flags}"), words);
    }
    sandbox.fails(
        "serve --etcd http://127.0.0.1:0 --insecure --cluster test --node a --listen 0.0.0.0:0",
        &["--advertise"],
    );
}

fn strangers_are_refused_and_the_cluster_goes_on() {
    let mut cluster = Cluster::blank(3, Etcd::on_loopback(), None);
    // As an editor on Windows saves them.
    for name in ["tls/ca.crt", "tls/b.crt", "tls/b.key"] {
        let text =
            String::from_utf8(cluster.etcd.sandbox.read(name)).unwrap().replace('\n', "\r\n");
        cluster.etcd.sandbox.write(
            name,
            if name == "tls/ca.crt" { text } else { format!("\u{feff}{}", text.trim_end()) },
        );
    }
    (0..2).for_each(|index| cluster.start(index));
    cluster.await_chain(&[0, 1]);
    let (epoch, stranger) = (cluster.nodes[0].figure("epoch"), &cluster.nodes[2].sandbox);
    cluster.refuses(2, "b", "a node named b is in the chain already");

    // It can read etcd, but its own certificate is of another authority.
    stranger.ok("certs own c");
    let own = "--tls-ca own/ca.crt --tls-cert own/c.crt --tls-key own/c.key";
    let mut forger =
        stranger.spawn(&format!("{} {own}", cluster.args(2, "c").replace("--tls-", "--etcd-")));
    forger.wait_for_log("certificate");
    forger.kill();

    let alone = stranger.serve("--device image");
    stranger.ok("mkdir /precious");
    stranger.stop(alone);
    cluster.refuses(2, "c", "holds another file system");
    let _alone = stranger.serve("--device image");
    assert_eq!(stranger.ok("ls /"), "precious\n");
    assert_eq!(cluster.nodes[0].figure("epoch"), epoch);
    cluster.nodes[0].sandbox.ok("mkdir /still");
}

fn a_peer_that_sends_nonsense_loses_only_its_connection() {
    let (etcd, sandbox) = (Etcd::on_loopback(), Sandbox::new());
    let flags = etcd.flags("a").replace("--tls-", "--etcd-");
    let mut node = sandbox.serve(&format!(
        "{flags} --insecure --listen 127.0.0.1:0 --min-copies 1 --device malloc:64M"
    ));
    let address = sandbox.status()["cluster"]["chain"][0]["address"].as_str().unwrap().to_owned();
    let converse = |version, cluster, then: &[u8]| {
        let (mut peer, mut heard) = (TcpStream::connect(&address).unwrap(), Vec::new());
        let hello = Hello { version, cluster, run: Run(1), lane: Lane::Urgent, name: "b".into() };
        peer.write_all(&[&hello.encode(), then].concat()).unwrap();
        // Only the node ends the connection.
        let _ = peer.read_to_end(&mut heard);
        Hello::decode(&heard[..Hello::LEN]).unwrap()
    };
    let cluster = converse(VERSION, 1, b"").cluster;
    node.wait_for_log("a node of another cluster");
    converse(VERSION + 1, cluster, b"");
    node.wait_for_log("it has protocol version");
    for nonsense in [&[0xff; 8][..], &[1, 0, 0, 0, 0, 0, 0, 0, 0]] {
        converse(VERSION, cluster, nonsense);
    }
    assert_eq!(node.stderr().matches("malformed frame").count(), 2);
    sandbox.ok("mkdir /still");
    sandbox.stop(node);
}

fn a_ninth_node_is_refused() {
    let mut cluster = Cluster::blank(9, Etcd::on_loopback(), None);
    (0..8).for_each(|index| cluster.start(index));
    cluster.await_chain(&Vec::from_iter(0..8));
    cluster.refuses(8, "i", "the chain has 8 nodes");
    cluster.nodes.pop();
    let fs = cluster.nodes[3].client();
    fs.write("/file", "eight times").and(fs.sync()).unwrap();
    assert_eq!(cluster.finish().len(), 2);
}

fn the_last_epoch_has_no_successor() {
    let mut cluster = Cluster::blank(2, Etcd::on_loopback(), None);
    cluster.nodes.iter_mut().for_each(|node| node.flags += " --min-copies 1");
    // A cluster's first epoch follows from the inode numbers that its founder has used.
    let next_ino = format::Ino((MAX_EPOCH - 1) << 40);
    cluster.nodes[0].sandbox.image("image").edit_superblocks(|it| it.next_ino = next_ino);
    cluster.start(0);
    cluster.await_chain(&[0]);
    assert_eq!(cluster.nodes[0].figure("epoch"), (1 << 22) - 1);
    cluster.refuses(1, "b", "used up its epochs");
    cluster.nodes[0].client().write("/last", "kept").unwrap();
    cluster.nodes[0].stop();
    cluster.refuses(0, "a", "used up its epochs");

    let sandbox = &cluster.nodes[0].sandbox;
    let alone = sandbox.serve("--device image --leave-cluster");
    assert_eq!(sandbox.ok("cat /last"), "kept");
    sandbox.stop(alone);
    sandbox.ok("fsck image");
}

fn a_node_has_a_limited_number_of_locks() {
    let cluster = Cluster::new(1, "--min-copies 1");
    let fs = cluster.nodes[0].client();
    let mut files = Vec::from_iter((0..256).map(|number| open(&fs, &format!("/{number}"))));
    let lock =
        |file: &libfs::File, byte: u64| file.lock_range(LockKind::Shared, 2 * byte..=2 * byte);
    files.iter().for_each(|file| (0..64).for_each(|byte| lock(file, byte).unwrap()));
    assert_eq!(Errno::from_io_error(&lock(&files[0], 64).unwrap_err()), Some(Errno::NOLCK));
    files.pop();
    lock(&files[0], 64).unwrap();
}
