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
use fuser::{INodeNo, Notifier};
use libfs::frontend::{Mount, Notices};
use protocol::queue::{Notice, Purpose};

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
    let (file, mut byte) =
        (mount.open(ino, Purpose::Program { read: true, write: false, by_root: true })?, [0]);
    let last = file.metadata()?.len().saturating_sub(1);
    file.read_exact_at(&mut byte, last)?;
    kernel.store(INodeNo(ino.0), last, &byte)?;
    drop_pages(kernel, ino, last..last + 1)
}

type Job = Box<dyn FnOnce(&Notifier) + Send>;

/// Does the same on behalf of the kernel's own requests. Pages and names have a thread each: a write
/// that waits for the one can hold a lock that the other needs.
pub struct Scrubber {
    pages: Sender<Job>,
    names: Sender<Job>,
}

/// A [`Scrubber`]'s work.
pub struct Jobs([Receiver<Job>; 2]);

impl Scrubber {
    pub fn new() -> (Scrubber, Jobs) {
        let [(pages, of_pages), (names, of_names)] = [channel(), channel()];
        (Scrubber { pages, names }, Jobs([of_pages, of_names]))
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
