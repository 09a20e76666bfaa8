//! Making the kernel let go of what it caches. That can wait for the answer to a request, so the
//! threads that answer requests never do it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use format::Ino;
use format::queue::Notice;
use fuser::{INodeNo, Notifier};
use libfs::frontend::{Mount, Notices};

/// Passes the runtime's notices on until it stops or the connection ends.
pub fn relay(mount: &Mount, mut notices: Notices, kernel: &Notifier) {
    while let Ok(batch) = notices.next_batch() {
        for notice in batch {
            let passed = match notice {
                Notice::Attrs(ino) => kernel.inval_inode(INodeNo(ino.0), -1, 0),
                Notice::Entry(dir, name) => {
                    kernel.inval_entry(INodeNo(dir.0), OsStr::from_bytes(&name))
                }
                Notice::Pages { ino, offset, len } => {
                    drop_pages(kernel, ino, offset..offset.saturating_add(len))
                }
                Notice::Grown(ino) => stretch(mount, kernel, ino),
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
fn stretch(mount: &Mount, kernel: &Notifier, ino: Ino) -> io::Result<()> {
    let (file, mut byte) = (mount.open(ino, true, false, true)?, [0]);
    let last = file.metadata()?.len().saturating_sub(1);
    file.read_exact_at(&mut byte, last)?;
    kernel.store(INodeNo(ino.0), last, &byte)?;
    drop_pages(kernel, ino, last..last + 1)
}

enum Job {
    Pages(Ino, Range<u64>, Box<dyn FnOnce() + Send>),
    RootEntry(OsString),
}

/// Does the same on behalf of the kernel's own requests.
pub struct Scrubber(Sender<Job>);

/// A [`Scrubber`]'s work.
pub struct Jobs(Receiver<Job>);

impl Scrubber {
    pub fn new() -> (Scrubber, Jobs) {
        let (sender, receiver) = channel();
        (Scrubber(sender), Jobs(receiver))
    }

    /// Has the pages of `bytes` written back and dropped, and goes on with `then`.
    pub fn pages(&self, ino: Ino, bytes: Range<u64>, then: impl FnOnce() + Send + 'static) {
        // A reply that is dropped gives EIO.
        let _ = self.0.send(Job::Pages(ino, bytes, Box::new(then)));
    }

    pub fn root_entry(&self, name: &OsStr) {
        let _ = self.0.send(Job::RootEntry(name.into()));
    }
}

impl Jobs {
    pub fn spawn(self, kernel: Notifier) -> io::Result<()> {
        let work = move || {
            for job in self.0 {
                // These fail only once the mount is gone.
                match job {
                    Job::Pages(ino, bytes, then) => {
                        let _ = drop_pages(&kernel, ino, bytes);
                        then();
                    }
                    Job::RootEntry(name) => drop(kernel.inval_entry(INodeNo::ROOT, &name)),
                }
            }
        };
        thread::Builder::new().name("csdfs-scrubber".into()).spawn(work).map(drop)
    }
}
