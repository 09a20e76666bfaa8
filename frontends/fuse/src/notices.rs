//! Making the kernel let go of what it caches. That can wait for the answer to a request, so the
//! threads that answer requests never do it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use format::{Ino, Stat};
use fuser::{INodeNo, Notifier};
use libfs::frontend::{Connection, QueueEnd};
use protocol::queue::{Call, MountCall, Notice, Purpose};

use crate::files;

/// Passes the runtime's notices on until it stops or the connection ends. Asking for a batch on
/// `queue` tells the runtime that the one before has been passed on.
pub fn forward(runtime: &Arc<Connection>, mut queue: QueueEnd, kernel: &Notifier) {
    let next_batch = Call::Mount(MountCall::Notices);
    while let Ok(batch) = runtime.call_on::<Vec<Notice>>(&mut queue, next_batch) {
        for notice in batch {
            let passed = match notice {
                Notice::Attrs(ino) => kernel.inval_inode(INodeNo(ino.0), -1, 0),
                Notice::Entry(dir, name) => {
                    kernel.inval_entry(INodeNo(dir.0), OsStr::from_bytes(&name))
                }
                Notice::Pages { ino, offset, len } => {
                    drop_pages(kernel, ino, offset..offset.saturating_add(len))
                }
                Notice::Grown(ino) => extend_length(runtime, kernel, ino),
                Notice::Stop => return,
            };
            if let Err(error) = passed {
                tracing::debug!("the kernel did not take a notice: {error}");
            }
        }
    }
}

fn drop_pages(kernel: &Notifier, ino: Ino, bytes: Range<u64>) -> io::Result<()> {
    let Ok(offset) = i64::try_from(bytes.start) else { return Ok(()) };
    // A length of 0 reaches to the end.
    kernel.inval_inode(
        INodeNo(ino.0),
        offset,
        i64::try_from(bytes.end).map_or(0, |end| end - offset),
    )
}

/// A page fault past the length that the kernel knows is a SIGBUS, and asks nobody. The only notice
/// that changes that length is one that stores data.
fn extend_length(runtime: &Arc<Connection>, kernel: &Notifier, ino: Ino) -> io::Result<()> {
    let purpose = Purpose::Program { read: true, write: false, by_root: true };
    let file = files::open(runtime, ino, purpose)?;
    let stat: Stat = file.call(|file| Call::FileStat { file })?;
    let last = stat.size.len.saturating_sub(1);
    let mut byte = [0];
    file.read_exact_at(&mut byte, last)?;
    kernel.store(INodeNo(ino.0), last, &byte)?;
    drop_pages(kernel, ino, last..last + 1)
}

type Job = Box<dyn FnOnce(&Notifier) + Send>;

/// Invalidates on behalf of the kernel's own requests. Pages and names have a thread each: a write
/// that waits for the one can hold a lock that the other needs.
pub struct Invalidator {
    pages: Sender<Job>,
    names: Sender<Job>,
}

/// An [`Invalidator`]'s work.
pub struct Jobs([Receiver<Job>; 2]);

impl Invalidator {
    pub fn new() -> (Invalidator, Jobs) {
        let [(pages, of_pages), (names, of_names)] = [channel(), channel()];
        (Invalidator { pages, names }, Jobs([of_pages, of_names]))
    }

    /// Has the pages of `bytes` written back and dropped, and goes on with `then`.
    pub fn pages(&self, ino: Ino, bytes: Range<u64>, then: impl FnOnce() + Send + 'static) {
        // These fail only once the mount is gone.
        let _ = self.pages.send(Box::new(move |kernel| {
            let _ = drop_pages(kernel, ino, bytes);
            then();
        }));
    }

    pub fn root_entry(&self, name: OsString) {
        let _ =
            self.names.send(Box::new(move |kernel| drop(kernel.inval_entry(INodeNo::ROOT, &name))));
    }
}

impl Jobs {
    pub fn spawn(self, kernel: &Notifier) -> io::Result<()> {
        self.0.into_iter().try_for_each(|jobs| {
            let kernel = kernel.clone();
            let work = move || jobs.into_iter().for_each(|job| job(&kernel));
            thread::Builder::new().name("csdfs-scrubber".into()).spawn(work).map(drop)
        })
    }
}
