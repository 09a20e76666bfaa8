//! Child processes that end with their test, and waiting for them.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Only a hang takes this long, however slow the machine.
const HANG_LIMIT: Duration = Duration::from_secs(600);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < HANG_LIMIT, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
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

/// Killed with SIGKILL when it is dropped.
pub struct Process {
    child: Child,
    stdout: File,
    stderr: File,
    /// Something that is dropped right after it, such as its drive.
    companion: Option<Box<dyn Send + Sync>>,
}

pub struct Finished {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        Process {
            child: command.stdin(Stdio::null()).spawn().unwrap(),
            stdout,
            stderr,
            companion: None,
        }
    }

    /// Keeps `companion` for as long as the process.
    pub(crate) fn accompany(&mut self, companion: impl Send + Sync + 'static) {
        self.companion = Some(Box::new(companion));
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may be another's.
        assert!(self.is_running(), "it has already ended: {}", self.stderr());
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Ends it with SIGKILL.
    pub fn kill(mut self) {
        self.signal(Signal::KILL);
    }

    /// What it has written there so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&contents(&self.stderr)).into()
    }

    /// Waits until it has written `words` to standard error.
    #[track_caller]
    pub fn wait_for_log(&mut self, words: &str) {
        wait_until(&format!("it says {words:?}"), || {
            assert!(self.is_running(), "it ended: {}", self.stderr());
            self.stderr().contains(words)
        });
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        wait_until("the process ends", || !self.is_running());
        let status = self.child.wait().unwrap();
        Finished { status, stdout: contents(&self.stdout), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() && !self.stderr().is_empty() {
            eprintln!("process {} wrote:\n{}", self.child.id(), self.stderr());
        }
    }
}

fn contents(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

impl Finished {
    /// Insists on success, and gives the output.
    #[track_caller]
    pub fn success(self) -> String {
        let stdout = String::from_utf8_lossy(&self.stdout);
        assert!(self.status.success(), "{}: {}{stdout}", self.status, self.stderr);
        stdout.into()
    }

    /// Insists on an orderly failure, with one line on stderr that holds each of `words`.
    #[track_caller]
    pub fn failure(self, words: &[&str]) {
        let Finished { status, stderr, .. } = self;
        assert!(matches!(status.code(), Some(1 | 2)), "{status}: {stderr}");
        assert!(stderr.starts_with("csdfs: ") && stderr.lines().count() == 1, "{stderr}");
        for word in words {
            assert!(stderr.contains(word), "no {word:?} in: {stderr}");
        }
    }
}
