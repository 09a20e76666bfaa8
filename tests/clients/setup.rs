//! The runtimes that these tests run on. Each has an image file, so that its reads and writes really
//! overlap other work.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use libfs::Client;
use rustix::process::{Pid, Signal, kill_process};
use testkit::etcd::{Etcd, NODES};
use testkit::{Runtime, Test, suspend, wait_until};

/// The options of `serve` that change how clients share.
#[derive(Clone, Copy)]
pub struct Setup {
    pub scheduler: &'static str,
    pub pmem: bool,
}

impl Setup {
    pub const PLAIN: Setup = Setup { scheduler: "urgency", pmem: false };
    /// With and without persistent logs.
    pub const LOGS: [Setup; 2] = [Setup::PLAIN, Setup { pmem: true, ..Setup::PLAIN }];
    /// Those, with each scheduler.
    pub const ALL: [Setup; 4] = [
        Setup::LOGS[0],
        Setup::LOGS[1],
        Setup { scheduler: "round-robin", pmem: false },
        Setup { scheduler: "round-robin", pmem: true },
    ];

    pub fn test(self, module: &str, name: &str, body: fn(Setup)) -> Test {
        let pmem = if self.pmem { "+pmem" } else { "" };
        Test::in_module(module, &format!("{name}::{}{pmem}", self.scheduler), move || body(self))
    }
}

/// Defines `tests()`, with a test of each function for each of its setups.
macro_rules! tests_with {
    ($($test:ident: $setups:expr),* $(,)?) => {
        pub fn tests() -> Vec<testkit::Test> {
            let mut all = Vec::new();
            $(all.extend($setups.map(|setup| setup.test(module_path!(), stringify!($test), $test)));)*
            all
        }
    };
}
pub(crate) use tests_with;

/// A runtime that serves, with a connection of the test's own.
pub struct Connected {
    /// It counts among the clients.
    pub client: Client,
    runtime: Runtime,
}

impl Connected {
    pub fn start(setup: Setup) -> Connected {
        Connected::with_flags(setup, "")
    }

    /// Three nodes of a cluster, the second with persistent logs.
    pub fn nodes(etcd: &Etcd) -> [Connected; 3] {
        [0, 1, 2].map(|index| {
            Connected::with_flags(
                Setup::LOGS[index % 2],
                &format!("{} --listen 127.0.0.1:0", etcd.flags(NODES[index])),
            )
        })
    }

    fn with_flags(setup: Setup, flags: &str) -> Connected {
        let mut runtime =
            Runtime::on_image("--size 512M --staging 8M --journal 16M --metadata 64M");
        runtime.flags += &format!(" --scheduler {} {flags}", setup.scheduler);
        if setup.pmem {
            runtime.use_logs("1M");
        }
        runtime.start();
        let connected = Connected { client: runtime.client().with_umask(0), runtime };
        connected.wait_for_clients(1);
        connected
    }

    /// One that lets every user connect, and make files in the root.
    pub fn open_to_all(setup: Setup) -> Connected {
        let runtime =
            Connected::with_flags(setup, "--socket-mode 666 --max-clients 16 --user-clients 12");
        fs::set_permissions(runtime.path(""), Permissions::from_mode(0o755)).unwrap();
        runtime.client.set_permissions("/", Permissions::from_mode(0o1777)).unwrap();
        runtime
    }

    pub fn socket(&self) -> PathBuf {
        self.runtime.sandbox.socket()
    }

    /// A name for a file of the test's own.
    pub fn path(&self, name: &str) -> PathBuf {
        self.runtime.sandbox.path(name)
    }

    /// The figure of `status --json` under a key such as `space.free_bytes`.
    #[track_caller]
    pub fn figure(&self, key: &str) -> u64 {
        let status: serde_json::Value =
            serde_json::from_str(&self.client.status_json().unwrap()).unwrap();
        let figure = key.split('.').fold(&status, |value, part| &value[part]).as_u64();
        figure.unwrap_or_else(|| panic!("no {key} in {status}"))
    }

    #[track_caller]
    pub fn wait_for_clients(&self, count: u64) {
        wait_until(&format!("there are {count} clients"), || self.figure("clients") == count);
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.figure("pid") as i32).unwrap()
    }

    /// The clients that it has said it dropped.
    pub fn dropped(&self) -> usize {
        self.runtime.stderr().matches("dropped a client").count()
    }

    pub fn log_files(&self) -> usize {
        self.runtime.logs().map_or(0, |logs| logs.files().len())
    }

    /// Runs `work` while the runtime is suspended, so whatever a client does then, it does alone.
    pub fn while_suspended<T>(&self, work: impl FnOnce() -> T) -> T {
        let pid = self.pid();
        suspend(pid);
        let result = work();
        kill_process(pid, Signal::CONT).unwrap();
        result
    }

    /// Stops the runtime, and insists on a sound device. Gives the report of `fsck`.
    #[track_caller]
    pub fn finish(mut self) -> String {
        if self.runtime.logs().is_some() {
            self.runtime.assert_logs_used();
        }
        let log = self.runtime.stop();
        assert!(!log.contains("panicked"), "{log}");
        self.runtime.sandbox.ok("fsck image")
    }
}
