//! A client that nobody keeps informed must not go on alone.

use std::fs;
use std::os::unix::fs::FileExt;

use libfs::{Client, File};
use rustix::process::Signal;
use testkit::Sandbox;
use testkit::files::{cached, disconnected, leased};
use testkit::in_process::{InProcess, LOG_BYTES, eventually};

use crate::child::Child;

testkit::tests![
    a_killed_runtime_is_known_dead_before_its_device_is_free,
    a_stopped_or_dropped_runtime_leaves_nothing_cached,
    a_client_whose_log_is_damaged_is_dropped_and_knows_it,
    a_forked_child_uses_no_cache_and_no_log,
];

/// A client that could read, write and stat without its runtime.
struct Warm {
    client: Client,
    read: File,
    written: File,
}

impl Warm {
    fn new(client: Client) -> Warm {
        client.write("read", "cached").unwrap();
        let (read, written) = (cached(&client, "read"), leased(&client, "written"));
        client.metadata("read").unwrap();
        Warm { client, read, written }
    }

    fn is_refused_everything(&self) -> bool {
        disconnected(self.read.read_at(&mut [0], 0))
            && disconnected(self.written.read_at(&mut [0], 0))
            && disconnected(self.written.write_at(b"x", 0))
            && disconnected(self.written.sync_all())
            && disconnected(self.client.metadata("read"))
    }
}

fn a_killed_runtime_is_known_dead_before_its_device_is_free() {
    let sandbox = Sandbox::new();
    let device = fs::File::create(sandbox.path("device")).unwrap();
    device.set_len(128 << 20).unwrap();
    for _ in 0..5 {
        let mut runtime = sandbox.spawn("serve --mkfs --device device");
        let mut client = None;
        eventually(|| {
            client = Client::connect(sandbox.socket()).ok();
            client.is_some()
        });
        let warm = Warm::new(client.unwrap());
        assert!(device.try_lock().is_err());
        runtime.signal(Signal::KILL);
        // This is the first moment at which a successor could start.
        device.lock().unwrap();
        assert!(warm.is_refused_everything());
        device.unlock().unwrap();
    }
}

fn a_stopped_or_dropped_runtime_leaves_nothing_cached() {
    for (index, mut runtime) in InProcess::of_every_kind().enumerate() {
        let warm = Warm::new(runtime.connect());
        if index % 2 == 0 {
            runtime.kill();
        } else {
            runtime.stopper.stop();
            runtime.join();
        }
        assert!(warm.is_refused_everything());
    }
}

fn a_client_whose_log_is_damaged_is_dropped_and_knows_it() {
    let runtime = InProcess::with(Default::default(), true);
    let warm = Warm::new(runtime.connect());
    warm.written.metadata().unwrap();
    runtime.paused(|| {
        warm.written.write_all_at(b"lost", 0).unwrap();
        let files =
            fs::read_dir(runtime.logs.as_ref().unwrap().path()).unwrap().map(|it| it.unwrap());
        for log in files.filter(|it| it.metadata().unwrap().len() == LOG_BYTES as u64) {
            fs::File::options()
                .write(true)
                .open(log.path())
                .unwrap()
                .write_all_at(&[7; 4096], 0)
                .unwrap();
        }
    });
    eventually(|| disconnected(warm.client.metadata("read")));
    assert!(warm.is_refused_everything());
    assert_eq!(runtime.connect().read("written").unwrap(), [0]);
}

fn a_forked_child_uses_no_cache_and_no_log() {
    for runtime in InProcess::of_every_kind() {
        let warm = Warm::new(runtime.connect());
        let _child = Child::run(|| (warm.is_refused_everything(), ()));
        warm.written.write_all_at(b"parent", 0).unwrap();
        assert_eq!(warm.client.read("written").unwrap(), b"parent");
    }
}
