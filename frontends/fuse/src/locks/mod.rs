//! Locks in a cluster, which the kernel cannot keep by itself. A `flock` comes as a lock on every byte.
//!
//! A `flock` or an OFD lock ends with the last descriptor of its open file. The kernel says so with a
//! RELEASE, for which `close` does not wait. It does wait for a FLUSH, which comes for every
//! descriptor and does not say whether that is the last. So a FLUSH marks the file's locks as
//! closing, and a request that meets such a lock is put off until the RELEASE has come, or should
//! long have come. Only a RELEASE ends the lock.

mod client;
mod owners;
mod retry;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use format::Ino;
use fuser::{FileHandle, INodeNo, LockOwner};
use libfs::frontend::Connection;
use protocol::cluster::LockRequest;

use client::{Closing, LockClient, Waiter};
pub use client::{Reply, request};
use retry::Job;

pub struct Locks {
    client: Arc<LockClient>,
    jobs: Sender<Job>,
}

impl Locks {
    pub fn start(runtime: Arc<Connection>) -> io::Result<Locks> {
        let client = Arc::new(LockClient::new(runtime));
        let (jobs, arrivals) = channel();
        let retrying = client.clone();
        std::thread::Builder::new()
            .name("csdfs-locks".into())
            .spawn(move || retry::serve(&retrying, &arrivals))?;
        Ok(Locks { client, jobs })
    }

    /// Sets a lock or tests it, as `reply` says.
    pub fn handle(&self, request: LockRequest, through: FileHandle, reply: Reply) {
        if let Some(waiter) = self.client.attempt(Waiter::new(request, through, reply)) {
            let _ = self.jobs.send(Job::Retry(waiter));
        }
    }

    /// A process closes a descriptor of `handle`. That ends its `fcntl` locks on the file, and may
    /// end the locks of the open file.
    pub fn flush(&self, ino: INodeNo, handle: FileHandle, closer: LockOwner) -> Closing<'_> {
        let closing = self.client.closing();
        self.client.end(Ino(ino.0), |owner, _| owner == closer.0);
        self.client
            .begin_close(Ino(ino.0), handle, |close| drop(self.jobs.send(Job::Watch(close))));
        closing
    }

    /// The open file of `handle` is gone, and its locks end.
    pub fn release(&self, ino: INodeNo, handle: FileHandle) -> Closing<'_> {
        let closing = self.client.closing();
        self.client.end(Ino(ino.0), |_, through| through == handle);
        closing
    }
}
