//! A client in a process of its own.
#![allow(unsafe_code)]

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

/// A forked copy of this process, killed and reaped when it is dropped.
pub struct Child(Pid);

impl Child {
    /// Runs `body` in the child, and waits until it has given true. What it also gives stays open.
    pub fn run<T>(body: impl FnOnce() -> (bool, T)) -> Child {
        let (child, reports) = Child::start(body);
        let mut report = [0];
        rustix::io::read(reports, &mut report).unwrap();
        assert_eq!(report, [1], "the child failed");
        child
    }

    pub fn start<T>(body: impl FnOnce() -> (bool, T)) -> (Child, UnixStream) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        // SAFETY: the child takes no lock that another thread could have held, but the
        // allocator's, which libc resets. It never returns from here.
        let Some(pid) = Pid::from_raw(unsafe { libc::fork() }) else {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
            let passed = outcome.as_ref().is_ok_and(|(passed, _)| *passed);
            let _ = rustix::io::write(theirs.as_fd(), &[passed.into()]);
            thread::sleep(Duration::from_secs(120));
            std::process::abort();
        };
        (Child(pid), ours)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        kill_process(self.0, Signal::KILL).unwrap();
        waitpid(Some(self.0), WaitOptions::empty()).unwrap();
    }
}
