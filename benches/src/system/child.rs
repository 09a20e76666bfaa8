//! A child process that cannot outlive the run.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus};

use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

/// A process that is killed when this is dropped, and when the thread that spawned it dies.
pub struct Child(process::Child);

impl Child {
    pub fn spawn(command: &mut Command) -> io::Result<Child> {
        let parent = getpid();
        let follow_parent = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            // The parent may have died before that took effect.
            if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
        };
        // SAFETY: the closure makes two system calls; it neither allocates nor takes a lock.
        unsafe { command.pre_exec(follow_parent) };
        // In a group of its own it is spared the terminal's Ctrl-C, and ended in order instead.
        command.process_group(0).spawn().map(Child)
    }

    pub fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.0.try_wait()
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
