//! Breaking the FUSE connection when this process is killed.
//!
//! A thread that passes on a notice can be in an uninterruptible wait for a page or a directory,
//! whose holder waits for an answer from another of our threads. If those are killed then, the
//! first never ends, and keeps the connection and the device's lock for ever. Only another process
//! can break that.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Sender, channel};
use std::thread::{self, JoinHandle};

use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};
use rustix::process::{Signal, set_parent_process_death_signal};

/// A shell that aborts the connection once this is dropped or the process is killed.
pub struct Watchdog(Option<(Sender<()>, JoinHandle<()>)>);

/// The kernel's control directory, mounted for this call alone if it is not where it usually is.
fn abort_file(connection: u32) -> io::Result<OwnedFd> {
    let (name, flags) = (format!("{connection}/abort"), OFlags::WRONLY | OFlags::CLOEXEC);
    let usual = File::open("/sys/fs/fuse/connections");
    usual.and_then(|dir| Ok(openat(dir, &name, flags, Mode::empty())?)).or_else(|error| {
        let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC).map_err(|_| error)?;
        fsconfig_create(&context)?;
        let dir = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
        Ok(openat(dir, &name, flags, Mode::empty())?)
    })
}

fn spawn_shell(abort: OwnedFd) -> io::Result<Child> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", "trap 'echo 1; exit' USR1; echo >&2; read -r _; echo 1", "csdfs-watchdog"]);
    shell.stdin(Stdio::piped()).stdout(abort).stderr(Stdio::piped());
    shell.env_clear().current_dir("/").process_group(0);
    // SAFETY: the hook makes one system call, and neither allocates nor locks.
    unsafe { shell.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::USR1))?)) };
    let mut child = shell.spawn()?;
    // It writes a line once its trap is set.
    child.stderr.as_mut().expect("it is piped").read_exact(&mut [0])?;
    Ok(child)
}

impl Watchdog {
    pub fn start(connection: u32) -> io::Result<Watchdog> {
        let abort = abort_file(connection)?;
        let (report, started) = channel();
        let (hold, released) = channel();
        // The signal comes when the thread that started the shell dies, so that one does nothing else.
        let parent = thread::Builder::new().name("csdfs-watchdog".into()).spawn(move || {
            match spawn_shell(abort) {
                Ok(mut shell) => {
                    let _ = (report.send(Ok(())), released.recv());
                    // This ends its input.
                    let _ = shell.wait();
                }
                Err(error) => drop(report.send(Err(error))),
            }
        })?;
        started.recv().map_err(io::Error::other)??;
        Ok(Watchdog(Some((hold, parent))))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        if let Some((hold, parent)) = self.0.take() {
            drop(hold);
            let _ = parent.join();
        }
    }
}
