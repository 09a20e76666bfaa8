//! System calls on worker threads, for where io_uring is refused.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::queue::{Engine, Finished};
use super::transfer::Call;
use reactor::Handle;

/// Enough that reads go on beside a flush and a checkpoint's writes.
const THREADS: usize = 8;

struct Job(usize, Call);

// SAFETY: the reactor leaves the memory behind a call alone until the result comes back.
unsafe impl Send for Job {}

pub(super) struct Workers {
    /// Taken on drop, which ends the threads.
    jobs: Option<Sender<Job>>,
    results: Receiver<Finished>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    pub fn new(reactor: &Handle, file: File) -> io::Result<Workers> {
        let ((jobs, inbox), (outbox, results)) = (mpsc::channel(), mpsc::channel());
        let shared = Arc::new((file, Mutex::new(inbox)));
        let mut workers = Workers { jobs: Some(jobs), results, threads: Vec::new() };
        for _ in 0..THREADS {
            let (shared, outbox, bell) = (shared.clone(), outbox.clone(), reactor.bell()?);
            workers.threads.push(thread::Builder::new().name("csdfs-io".into()).spawn(
                move || {
                    let (file, inbox) = &*shared;
                    let next = || inbox.lock().ok()?.recv().ok();
                    while let Some(Job(slot, call)) = next() {
                        // SAFETY: the caller of `start` keeps the pointers good until this is reaped.
                        let result = unsafe { run(file, call) };
                        outbox.send((slot, result)).expect("the receiver outlives the workers");
                        bell.ring();
                    }
                },
            )?);
        }
        Ok(workers)
    }
}

/// # Safety
/// The call's pointers must be good.
pub(super) unsafe fn run(file: &File, call: Call) -> io::Result<usize> {
    let fd = file.as_raw_fd();
    let moved = match call {
        // SAFETY: as the caller promises.
        Call::Read(v) => unsafe { libc::preadv(fd, v.iovecs, v.count as _, v.offset as _) },
        // SAFETY: as the caller promises.
        Call::Write(v) => unsafe { libc::pwritev(fd, v.iovecs, v.count as _, v.offset as _) },
        Call::Flush => return file.sync_data().map(|()| 0),
    };
    usize::try_from(moved).map_err(|_| io::Error::last_os_error())
}

impl Engine for Workers {
    unsafe fn start(&mut self, slot: usize, call: Call) {
        let sent = self.jobs.as_ref().and_then(|jobs| jobs.send(Job(slot, call)).ok());
        sent.expect("the workers run until they are dropped");
    }

    fn has_unstarted(&self) -> bool {
        false
    }

    fn reap(&mut self) -> Option<Finished> {
        self.results.try_recv().ok()
    }
}

impl Drop for Workers {
    /// The threads hold the file, and with it the lock, so they must be gone on return.
    fn drop(&mut self) {
        self.jobs = None;
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
