//! Making the images. A manifest is what the running file system showed, before any recovery.

use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use libfs::Client;
use rustix::process::Signal;
use testkit::etcd::Etcd;
use testkit::{Process, Sandbox, wait_until};

use crate::manifest::{self, Manifest, TAIL};
use crate::objects::{self, contents};
use crate::{cluster, gateway};

fn blank() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    sandbox.shell("mkdir logs").success();
    sandbox
}

fn filled() -> Sandbox {
    let sandbox = blank();
    let runtime = sandbox.serve("--device image");
    settled(&sandbox.client());
    assert!(sandbox.status()["gc"]["moved_blocks"].as_u64() > Some(0));
    sandbox.stop(runtime);
    sandbox
}

pub fn image(name: &str, into: &Path) {
    let sandbox = filled();
    let manifest = match name {
        "clean" => cleanly(&sandbox, |_| {}),
        "grown" => {
            sandbox.ok("grow image --size 48M");
            cleanly(&sandbox, |client| objects::make(client, "/after growing", false).unwrap())
        }
        "rings" => crashed(&sandbox, "", false),
        "logs" => crashed(&sandbox, "--pmem logs --log-size 1M", true),
        _ => unreachable!("there is no image {name}"),
    };
    keep(&sandbox, &manifest, name, into);
}

/// Three nodes, of which `a` has files that are older than the cluster. `c` stops and is the
/// laggard. The other two go on until all is killed, and `b` is the member.
pub fn cluster(into: &Path) {
    let mut etcd = Etcd::speaking("http");
    let nodes = [(filled(), "a"), (blank(), "b"), (blank(), "c")];
    let [founder, member, laggard] =
        nodes.each_ref().map(|(sandbox, name)| sandbox.serve(&cluster::flags(&etcd, name)));
    let [a, b, c] = nodes.each_ref().map(|(sandbox, name)| {
        let client = sandbox.client();
        objects::make(&client, &format!("/by {name}"), false).unwrap();
        client
    });
    let manifest = manifest::read(&c, "/");
    nodes[2].0.stop(laggard);
    keep(&nodes[2].0, &manifest, "laggard", into);

    let orphan = objects::open(&b, "/orphan".as_ref()).unwrap();
    orphan.write_all_at(&[1; 9000], 0).and_then(|()| a.remove_file("/orphan")).unwrap();
    b.checkpoint().unwrap();
    objects::make(&b, "/journaled", false).unwrap();
    objects::change(&a, "/by c").and_then(|()| objects::change(&b, "/tree")).unwrap();
    b.sync().unwrap();
    let mut manifest = manifest::read(&b, "/");
    let record = gateway::get(&etcd);
    // Without etcd the one that dies last cannot leave the other out.
    etcd.kill();

    await_journal(&nodes[1].0, &a);
    objects::make(&a, "/late", true).unwrap();
    manifest.extend(manifest::read(&a, "/late"));
    member.kill();
    founder.kill();
    keep(&nodes[1].0, &manifest, "member", into);
    std::fs::write(into.join(cluster::RECORD), record).unwrap();
}

fn keep(sandbox: &Sandbox, manifest: &Manifest, name: &str, into: &Path) {
    let pack =
        "tar --create --sort=name --mtime=@0 --numeric-owner image logs | gzip --best --no-name";
    sandbox.shell(&format!("{pack} > packed")).success();
    std::fs::copy(sandbox.path("packed"), into.join(format!("{name}.tar.gz"))).unwrap();
    std::fs::write(into.join(format!("{name}.manifest")), manifest::text(manifest)).unwrap();
}

/// What every image has in its tree, which has two levels, after garbage has been collected.
fn settled(client: &Client) {
    client.write("/garbage", vec![b'g'; 1 << 20]).and_then(|()| client.checkpoint()).unwrap();
    objects::make(client, "/tree", false).unwrap();
    client.create_dir("/many").and_then(|()| client.create_dir("/late")).unwrap();
    for name in (0..120).map(|n| format!("/many/{n}")) {
        client.write(&name, contents(name.as_ref(), 20)).unwrap();
    }
    client.checkpoint().and_then(|()| client.write("/more garbage", vec![b'g'; 4 << 20])).unwrap();
    client.checkpoint().unwrap();
    client.remove_file("/garbage").and_then(|()| client.remove_file("/more garbage")).unwrap();
    client.gc().unwrap();
    // The tests change these, and need not run as root.
    for dir in ["/", "/many"] {
        client.set_permissions(dir, PermissionsExt::from_mode(0o777)).unwrap();
    }
}

fn cleanly(sandbox: &Sandbox, change: impl FnOnce(&Client)) -> Manifest {
    let (runtime, client) = (sandbox.serve("--device image"), sandbox.client());
    change(&client);
    let manifest = manifest::read(&client, "/");
    sandbox.stop(runtime);
    manifest
}

/// Leaves an orphan in the tree, changes in the journal, and `/late` staged or else logged.
fn crashed(sandbox: &Sandbox, flags: &str, logged: bool) -> Manifest {
    let (mut runtime, client) =
        (sandbox.serve(&format!("--device image {flags}")), sandbox.client());
    let orphan = objects::open(&client, "/orphan".as_ref()).unwrap();
    orphan.write_all_at(&[1; 9000], 0).and_then(|()| client.remove_file("/orphan")).unwrap();
    client.checkpoint().unwrap();
    objects::make(&client, "/journaled", false).unwrap();
    objects::change(&client, "/tree").unwrap();
    let mut manifest = manifest::read(&client, "/");

    await_journal(sandbox, &client);
    objects::make(&client, "/late", !logged).unwrap();
    let tail = objects::open(&client, TAIL.as_ref()).unwrap();
    let [old, new] = ["old", "new"].map(|name| contents(name.as_ref(), 4096));
    tail.write_all_at(&old, 0).and_then(|()| tail.sync_all()).unwrap();
    manifest.extend(manifest::read(&client, "/late"));
    if logged {
        queue_unseen(sandbox, &mut runtime, &tail, [&old, &new]);
        let [old, new] = [old, new].map(|bytes| manifest::digest(&[(0, bytes)]));
        manifest.entry(TAIL.into()).and_modify(|line| *line = line.replace(&old, &new));
    }
    runtime.kill();
    manifest
}

/// Returns when the journal's timer has just run, so that it leaves what follows alone for a second.
fn await_journal(sandbox: &Sandbox, client: &Client) {
    let rounds = || sandbox.status()["journal"]["transactions"].as_u64();
    let (before, ()) = (rounds(), client.write("/late/first", "text").unwrap());
    wait_until("the journal has run", || rounds() > before);
}

/// Writes `new` over `old` while the runtime is suspended, so that only the client's log has it.
fn queue_unseen(
    sandbox: &Sandbox,
    runtime: &mut Process,
    file: &libfs::File,
    [old, new]: [&[u8]; 2],
) {
    let queued = || sandbox.status()["sharing"]["queued_writes"].as_u64();
    let before = queued();
    wait_until("writes are queued", || {
        file.write_all_at(old, 0).unwrap();
        queued() > before
    });
    runtime.signal(Signal::STOP);
    let stat = format!("/proc/{}/stat", runtime.id());
    wait_until("it is suspended", || std::fs::read_to_string(&stat).unwrap().contains(") T "));
    file.write_all_at(new, 0).unwrap();
}
