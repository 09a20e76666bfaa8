//! A client that nobody keeps informed must not go on alone.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use libfs::{Client, File};

use crate::child::Child;
use crate::fixture::{LOG_BYTES, Runtime, cached, disconnected, eventually, leased};

crate::trials![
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

struct Served(std::process::Child);

impl Drop for Served {
    fn drop(&mut self) {
        let _ = self.0.kill().and(self.0.wait());
    }
}

fn a_killed_runtime_is_known_dead_before_its_device_is_free() {
    let dir = tempfile::tempdir().unwrap();
    let (socket, path) = (dir.path().join("socket"), dir.path().join("device"));
    let device = fs::File::create(&path).unwrap();
    device.set_len(128 << 20).unwrap();
    for _ in 0..5 {
        let mut serve = Command::new(env!("CARGO_BIN_EXE_csdfs"));
        serve.args(["serve", "--mkfs", "--device"]).arg(&path).arg("--socket").arg(&socket);
        let (mut runtime, mut client) =
            (Served(serve.stderr(Stdio::null()).spawn().unwrap()), None);
        eventually(|| {
            client = Client::connect(&socket).ok();
            client.is_some()
        });
        let warm = Warm::new(client.unwrap());
        assert!(device.try_lock().is_err());
        runtime.0.kill().unwrap();
        // This is the first moment at which a successor could start.
        device.lock().unwrap();
        assert!(warm.is_refused_everything());
        device.unlock().unwrap();
    }
}

fn a_stopped_or_dropped_runtime_leaves_nothing_cached() {
    for (index, mut runtime) in Runtime::of_every_kind().enumerate() {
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
    let runtime = Runtime::with(Default::default(), true);
    let warm = Warm::new(runtime.connect());
    warm.written.metadata().unwrap();
    runtime.paused(|| {
        warm.written.write_all_at(b"lost", 0).unwrap();
        let files = fs::read_dir(runtime.logs.as_ref().unwrap()).unwrap().map(|it| it.unwrap());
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
    for runtime in Runtime::of_every_kind() {
        let warm = Warm::new(runtime.connect());
        let _child = Child::run(|| (warm.is_refused_everything(), ()));
        warm.written.write_all_at(b"parent", 0).unwrap();
        assert_eq!(warm.client.read("written").unwrap(), b"parent");
    }
}
