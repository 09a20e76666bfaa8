//! A mounted runtime that ends with its test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use libtest_mimic::Trial;

use crate::harness::{Process, Sandbox};

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn is_installed(command: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|dir| dir.join(command).exists())
}

/// Has `trial` reported as skipped if it lacks something, and says what.
pub fn needing(lacks: Option<String>, trial: Trial) -> Trial {
    match lacks {
        Some(what) => trial.with_kind(format!("SKIPPED: needs {what}")).with_ignored_flag(true),
        None => trial,
    }
}

/// For [`needing`]: before Linux 6.6 every file on the mount uses the page cache.
pub fn lacks_fast_path() -> Option<String> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let numbers = release.split(['.', '-']).map_while(|number| number.parse::<u32>().ok());
    numbers.lt([6, 6]).then(|| "Linux 6.6".into())
}

pub fn where_mountable(trials: impl Iterator<Item = Trial>) -> Vec<Trial> {
    let device = fs::File::options().read(true).write(true).open("/dev/fuse");
    let mountable = device.is_ok() && (is_root() || is_installed("fusermount3"));
    let lacks = (!mountable).then(|| "/dev/fuse, and root or fusermount3".to_owned());
    trials.map(|trial| needing(lacks.clone(), trial)).collect()
}

/// A runtime mounted at `mnt` in its sandbox.
pub struct Mounted {
    pub runtime: Option<Process>,
    pub sandbox: Sandbox,
    args: String,
}

impl Mounted {
    /// On a volatile device.
    pub fn new() -> Mounted {
        Mounted::with("--device malloc:256M")
    }

    /// On the file `image`.
    pub fn durable(size: &str, args: &str) -> Mounted {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("mkfs image --size {size}"));
        Mounted::within(sandbox, &format!("--device image {args}"))
    }

    pub fn with(args: &str) -> Mounted {
        Mounted::within(Sandbox::new(), args)
    }

    pub fn within(sandbox: Sandbox, args: &str) -> Mounted {
        sandbox.shell("mkdir mnt; chmod 755 .").success();
        let mut mounted = Mounted { runtime: None, sandbox, args: format!("{args} --mount mnt") };
        mounted.start();
        mounted
    }

    pub fn start(&mut self) {
        self.runtime = Some(self.sandbox.serve(&self.args));
    }

    /// Ends the runtime with SIGKILL, which leaves its mount behind.
    pub fn kill(&mut self) {
        self.runtime.take().unwrap().kill();
    }

    /// Gives the runtime's log.
    pub fn stop(&mut self) -> String {
        self.sandbox.stop(self.runtime.take().unwrap())
    }

    /// The kernel's path of a file.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.sandbox.path("mnt").join(name)
    }

    pub fn client(&self) -> libfs::Client {
        libfs::Client::connect(self.sandbox.socket()).unwrap()
    }

    /// Runs a script in the mount, and gives its output.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.sandbox.shell(&format!("set -o pipefail; cd mnt\n{script}")).success()
    }

    /// A counter of the status's `mount`.
    pub fn count(&self, name: &str) -> u64 {
        self.sandbox.status()["mount"][name].as_u64().unwrap()
    }

    /// How many mounts there are on the directory.
    pub fn mounts(&self) -> usize {
        let point =
            format!(" {} ", self.sandbox.path("").canonicalize().unwrap().join("mnt").display());
        fs::read_to_string("/proc/self/mountinfo").unwrap().matches(&point).count()
    }

    pub fn unmount(&self) {
        let (command, flag) = if is_root() { ("umount", "-lc") } else { ("fusermount3", "-uz") };
        assert!(
            Command::new(command)
                .arg(flag)
                .arg(self.sandbox.path("mnt"))
                .status()
                .unwrap()
                .success()
        );
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.runtime = None;
        (0..self.mounts()).for_each(|_| self.unmount());
    }
}
