//! A `csdfs serve` process that can be ended and started again, with or without its mount.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;

use crate::logs::{self, Logs};
use crate::process::{Process, is_root};
use crate::sandbox::Sandbox;

/// When it is dropped, its process is killed and its mounts are taken away.
pub struct Runtime {
    /// `None` while it does not run.
    pub process: Option<Process>,
    pub sandbox: Sandbox,
    /// The flags of `csdfs serve` for its next start.
    pub flags: String,
    logs: Option<Logs>,
}

impl Runtime {
    /// One that has yet to be started.
    pub fn new(sandbox: Sandbox, flags: &str) -> Runtime {
        Runtime { process: None, sandbox, flags: flags.into(), logs: None }
    }

    /// One that has yet to be started on the file `image`, which is made with `mkfs_flags`.
    pub fn on_image(mkfs_flags: &str) -> Runtime {
        let sandbox = Sandbox::new();
        sandbox.ok(&format!("mkfs image {mkfs_flags}"));
        Runtime::new(sandbox, "--device image")
    }

    /// Gives it persistent logs of `size` from its next start on.
    pub fn use_logs(&mut self, size: &str) {
        let logs = self.logs.insert(Logs::new());
        self.flags += &format!(" --pmem {} --log-size {size}", logs.path().display());
    }

    /// Has it mount at `mnt` in its sandbox from its next start on.
    pub fn use_mount(&mut self) {
        self.sandbox.shell("mkdir mnt; chmod 755 .").success();
        self.flags += " --mount mnt";
    }

    pub fn logs(&self) -> Option<&Logs> {
        self.logs.as_ref()
    }

    /// Insists that a change has gone through the logs of [`Runtime::use_logs`].
    #[track_caller]
    pub fn assert_logs_used(&self) {
        logs::assert_used(self.logs().expect("it was given logs").path());
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.process = Some(self.sandbox.serve(&self.flags));
    }

    /// Ends it with SIGKILL, which leaves its mount behind. It must be running.
    pub fn kill(&mut self) {
        self.process.take().unwrap().kill();
    }

    /// Stops it cleanly, and gives all that it wrote to standard error.
    #[track_caller]
    pub fn stop(&mut self) -> String {
        self.sandbox.stop(self.process.take().unwrap())
    }

    pub fn signal(&mut self, signal: Signal) {
        self.process.as_mut().unwrap().signal(signal);
    }

    /// What it has written to standard error since its start.
    pub fn stderr(&self) -> String {
        self.process.as_ref().unwrap().stderr()
    }

    pub fn client(&self) -> libfs::Client {
        self.sandbox.client()
    }

    /// How many mounts there are on `mnt`.
    pub fn mounts(&self) -> usize {
        let point = self.sandbox.path("").canonicalize().unwrap().join("mnt");
        let table = fs::read_to_string("/proc/self/mountinfo").unwrap();
        table.matches(&format!(" {} ", point.display())).count()
    }

    /// Detaches the topmost mount, whose open files go on working.
    pub fn unmount(&self) {
        let (program, flags) = if is_root() { ("umount", "-lc") } else { ("fusermount3", "-uz") };
        let status = Command::new(program).arg(flags).arg(self.sandbox.path("mnt")).status();
        assert!(status.unwrap().success());
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.process = None;
        (0..self.mounts()).for_each(|_| self.unmount());
    }
}

/// A runtime that has been started with its mount.
pub struct Mounted(Runtime);

impl Mounted {
    /// On a volatile device.
    pub fn new() -> Mounted {
        Mounted::with("--device malloc:256M")
    }

    /// On the file `image`.
    pub fn durable(size: &str) -> Mounted {
        Mounted::of(Runtime::on_image(&format!("--size {size}")))
    }

    pub fn with(flags: &str) -> Mounted {
        Mounted::of(Runtime::new(Sandbox::new(), flags))
    }

    pub fn of(mut runtime: Runtime) -> Mounted {
        runtime.use_mount();
        runtime.start();
        Mounted(runtime)
    }

    /// The kernel's path of a file.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.sandbox.path("mnt").join(name)
    }

    /// Runs a script in the mount, and gives its output.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.sandbox.shell(&format!("set -o pipefail; cd mnt\n{script}")).success()
    }

    /// A counter of the status's `mount`.
    #[track_caller]
    pub fn count(&self, name: &str) -> u64 {
        self.sandbox.figure(&format!("/mount/{name}"))
    }
}

impl Deref for Mounted {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.0
    }
}

impl DerefMut for Mounted {
    fn deref_mut(&mut self) -> &mut Runtime {
        &mut self.0
    }
}
