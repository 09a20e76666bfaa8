//! A runtime process on an image file, whose reads and writes really overlap other work.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use libfs::Client;
use libtest_mimic::Trial;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::harness::etcd::{Etcd, NODES};
use crate::harness::{Process, Sandbox, wait_until};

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

    pub fn trial(self, module: &str, name: &str, test: fn(Setup)) -> Trial {
        let (module, pmem) =
            (module.rsplit("::").next().unwrap(), ["", "+pmem"][self.pmem as usize]);
        Trial::test(format!("{module}::{name}::{}{pmem}", self.scheduler), move || {
            test(self);
            Ok(())
        })
    }
}

/// Makes a trial of each function with each of its setups.
macro_rules! trials_with {
    ($($test:ident: $setups:expr),* $(,)?) => {
        pub fn trials() -> Vec<libtest_mimic::Trial> {
            let mut all = Vec::new();
            $(all.extend($setups.map(|setup| setup.trial(module_path!(), stringify!($test), $test)));)*
            all
        }
    };
}
pub(crate) use trials_with;

pub struct Runtime {
    /// The test's own connection, which counts among the clients.
    pub client: Client,
    process: Process,
    logs: Option<TempDir>,
    sandbox: Sandbox,
}

impl Runtime {
    pub fn start(setup: Setup) -> Runtime {
        Runtime::with_flags(setup, "")
    }

    /// Three nodes of a cluster, the second with persistent logs.
    pub fn nodes(etcd: &Etcd) -> [Runtime; 3] {
        [0, 1, 2].map(|index| {
            Runtime::with_flags(
                Setup::LOGS[index % 2],
                &format!("{} --listen 127.0.0.1:0", etcd.flags(NODES[index])),
            )
        })
    }

    fn with_flags(setup: Setup, flags: &str) -> Runtime {
        let sandbox = Sandbox::new();
        sandbox.ok("mkfs image --size 512M --staging 8M --journal 16M --metadata 64M");
        let in_memory = || tempfile::Builder::new().prefix("csdfs-test-").tempdir_in("/dev/shm");
        let logs = setup.pmem.then(|| in_memory().or_else(|_| tempfile::tempdir()).unwrap());
        let pmem =
            logs.as_ref().map(|dir| format!("--pmem {} --log-size 1M", dir.path().display()));
        let (scheduler, pmem) = (setup.scheduler, pmem.unwrap_or_default());
        let process =
            sandbox.serve(&format!("--device image --scheduler {scheduler} {pmem} {flags}"));
        let client = Client::connect(sandbox.socket()).unwrap().with_umask(0);
        let runtime = Runtime { client, process, logs, sandbox };
        runtime.wait_for_clients(1);
        runtime
    }

    /// One that lets every user connect, and make files in the root.
    pub fn open_to_all(setup: Setup) -> Runtime {
        let runtime =
            Runtime::with_flags(setup, "--socket-mode 666 --max-clients 16 --user-clients 12");
        fs::set_permissions(runtime.path(""), Permissions::from_mode(0o755)).unwrap();
        runtime.client.set_permissions("/", Permissions::from_mode(0o1777)).unwrap();
        runtime
    }

    pub fn socket(&self) -> PathBuf {
        self.sandbox.socket()
    }

    /// A name for a file of the test's own.
    pub fn path(&self, name: &str) -> PathBuf {
        self.sandbox.path(name)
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
        self.process.stderr().matches("dropped a client").count()
    }

    pub fn log_files(&self) -> usize {
        self.logs.as_ref().map_or(0, |dir| fs::read_dir(dir.path()).unwrap().count())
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
    pub fn finish(self) -> String {
        let log = self.sandbox.stop(self.process);
        assert!(!log.contains("panicked"), "{log}");
        self.sandbox.ok("fsck image")
    }
}

/// Sends SIGSTOP to a child that has not been waited for, and waits until it has taken effect.
pub fn suspend(pid: Pid) {
    kill_process(pid, Signal::STOP).unwrap();
    wait_until("every thread is suspended", || {
        let tasks = fs::read_dir(format!("/proc/{}/task", pid.as_raw_nonzero())).unwrap();
        let stats = tasks.flatten().map(|task| fs::read_to_string(task.path().join("stat")));
        stats.flatten().all(|stat| stat.contains(") T "))
    });
}
