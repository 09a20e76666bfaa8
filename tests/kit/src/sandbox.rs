//! Running the real `csdfs` command in a directory of its own.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::build::Build;
use crate::process::{Finished, Process, is_root};
use crate::tree;

/// The user and group that root hands a sandbox to.
pub const NOBODY: u32 = 65_534;

/// A temporary directory that is the working directory of its commands and holds their socket.
///
/// Arguments are given as one string and split at spaces, so they name files by relative paths.
pub struct Sandbox {
    dir: TempDir,
    program: PathBuf,
    user: Option<u32>,
}

impl Sandbox {
    pub fn new() -> Sandbox {
        Sandbox::of(Build::get().command.into())
    }

    /// A sandbox for another build of the command.
    pub fn of(program: PathBuf) -> Sandbox {
        let dir = tempfile::Builder::new().prefix("csdfs-test-").tempdir().unwrap();
        Sandbox { dir, program, user: None }
    }

    /// A sandbox whose commands do not run as root, even if the tests do.
    pub fn unprivileged() -> Sandbox {
        let mut sandbox = Sandbox::new();
        if is_root() {
            // The build directory may be closed to others. A child makes the copy, since a file
            // that this process had open for writing could be inherited and refuse to run.
            let copy = sandbox.path("csdfs");
            let mut install = Command::new("install");
            assert!(install.arg(&sandbox.program).arg(&copy).status().unwrap().success());
            chown(sandbox.dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
            (sandbox.program, sandbox.user) = (copy, Some(NOBODY));
        }
        sandbox
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.path("socket")
    }

    /// A client of its runtime, in this process.
    pub fn client(&self) -> libfs::Client {
        libfs::Client::connect(self.socket()).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn set_up(&self, mut command: Command) -> Command {
        command.current_dir(self.dir.path()).env("CSDFS_SOCKET", self.socket());
        command.env("XDG_CACHE_HOME", self.path("cache"));
        command.env("TMPDIR", self.dir.path()).env("TZ", "UTC");
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    pub fn command(&self, args: &str) -> Command {
        let mut command = self.set_up(Command::new(&self.program));
        command.args(args.split_whitespace());
        command
    }

    /// Starts `csdfs` by way of `wrapper`, which ends by running its other arguments.
    pub fn spawn_within(&self, wrapper: Command, args: &str) -> Process {
        Process::spawn(self.set_up(wrapper).arg(&self.program).args(args.split_whitespace()))
    }

    /// Runs a shell script, in which `$CSDFS` is the command.
    pub fn shell(&self, script: &str) -> Finished {
        let mut shell = self.set_up(Command::new("bash"));
        Process::spawn(shell.args(["-ec", script]).env("CSDFS", &self.program)).finish()
    }

    pub fn spawn(&self, args: &str) -> Process {
        Process::spawn(&mut self.command(args))
    }

    /// Runs a command that must succeed, and gives its output.
    #[track_caller]
    pub fn ok(&self, args: &str) -> String {
        self.spawn(args).finish().success()
    }

    /// Runs a command that must fail with one line that holds each of `words`.
    #[track_caller]
    pub fn fails(&self, args: &str, words: &[&str]) {
        self.spawn(args).finish().failure(words);
    }

    /// Runs `csdfs stop`, after which `runtime` must end well. Gives its log.
    #[track_caller]
    pub fn stop(&self, runtime: Process) -> String {
        self.ok("stop");
        let finished = runtime.finish();
        assert!(finished.status.success(), "{}", finished.stderr);
        finished.stderr
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.ok("status --json")).unwrap()
    }

    /// The number in the status at a JSON pointer, such as `/space/free_bytes`.
    #[track_caller]
    pub fn figure(&self, pointer: &str) -> u64 {
        let status = self.status();
        let figure = status.pointer(pointer).and_then(Value::as_u64);
        figure.unwrap_or_else(|| panic!("no {pointer} in {status}"))
    }

    /// The whole HTTP answer of a runtime with `--metrics`.
    pub fn metrics(&self) -> String {
        let mut stream = TcpStream::connect(self.status()["metrics"].as_str().unwrap()).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        answer
    }

    /// Gets `path` from csdfs, and checks that it is a copy of `original`.
    #[track_caller]
    pub fn assert_holds(&self, path: &str, original: impl AsRef<Path>) {
        self.ok(&format!("get {path} fetched"));
        tree::assert_same(&self.path(original), &self.path("fetched"));
        tree::remove(&self.path("fetched"));
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        tree::remove(self.dir.path());
    }
}
