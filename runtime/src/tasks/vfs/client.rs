//! One client that caches and queues, as its session sees it.

use std::cell::Cell;
use std::rc::Rc;

use format::{Ino, Kind, Stat};
use protocol::queue::{Described, Grant, Violation};
use rustix::io::Errno;

use super::file::OpenFile;
use super::interface::Vfs;
use crate::ops::permission::Credentials;
use crate::store::coherence::{Attached, Port};
use crate::tasks::engine::stores::Stores;
use crate::tasks::{journal, queued};

/// The leases and the write log of one client. End it with [`detach`](Self::detach).
pub struct Client {
    vfs: Vfs,
    id: usize,
    serial: u64,
    /// The inodes that the last `stat` went through. It is kept for its capacity.
    trail: Cell<Vec<Ino>>,
}

impl Client {
    pub(super) fn attach(vfs: Vfs, port: Rc<dyn Port>) -> Client {
        let (id, serial) = vfs.engine.stores().coherence.attach(port);
        Client { vfs, id, serial, trail: Cell::default() }
    }

    fn with<T>(&self, look: impl FnOnce(&mut Attached) -> T) -> T {
        look(self.vfs.engine.stores().coherence.client(self.id))
    }

    /// What was wrong with the log, if the runtime has given up on it. Drop such a client.
    pub fn violation(&self) -> Option<Violation> {
        self.with(|client| client.violation())
    }

    /// The bytes of the log that are published and not applied. 0 once the file system has halted.
    pub fn backlog(&self) -> u64 {
        let halted = self.vfs.engine.stores().is_halted();
        if halted { 0 } else { self.with(|client| client.head() - client.applied()) }
    }

    /// The position in the log up to which its writes have been dealt with.
    pub fn applied(&self) -> u64 {
        self.with(|client| client.applied())
    }

    /// Whether there is a queued write and, if that is known, its file.
    pub fn peek(&self) -> Option<Option<Ino>> {
        let halted = self.vfs.engine.stores().is_halted();
        if halted { None } else { self.with(Attached::peek) }
    }

    /// Whether this client has the exclusive lease on `file`.
    pub fn is_writer(&self, file: &OpenFile) -> bool {
        self.vfs.engine.stores().coherence.writer(file.ino()) == Some(self.id)
    }

    /// Deals with the next queued write, and says whether there was one.
    pub async fn publish(&self) -> Result<bool, Errno> {
        queued::step(&self.vfs.engine, self.id, self.serial, u64::MAX).await
    }

    /// Applies all that is queued so far. This comes before each of the client's other changes, so
    /// that they keep its order. Gives the position of the last entry that was skipped because its
    /// lease had ended.
    pub async fn barrier(&self) -> Result<Option<u64>, Errno> {
        queued::drain(&self.vfs.engine, self.id).await?;
        Ok(self.with(|client| client.skipped()))
    }

    /// Learns of the `fsync`s that the client has answered by itself, while their descriptors last.
    pub(crate) fn take_syncs(&self) {
        self.vfs.engine.at_once(|files, cx| cx.take_all_syncs(files));
    }

    /// Waits until at least half of the log is free.
    pub async fn make_room(&self) -> Result<(), Errno> {
        self.barrier().await?;
        while self.with(|client| client.is_half_full()) {
            journal::next_finish(&self.vfs.engine).await?;
        }
        Ok(())
    }

    /// Asks for a lease on a regular file. An exclusive one needs `file` to be open for writing.
    pub async fn lease(&self, file: &OpenFile, exclusive: bool) -> Result<Option<Grant>, Errno> {
        let ino = file.leasable(exclusive)?;
        self.vfs.change(|files, cx| cx.grant(files, self.id, ino, exclusive)).await
    }

    /// Ends this client's exclusive lease on `file`, if it has one. This comes before closing the
    /// last descriptor that can write, since the lease holds the file open.
    pub async fn release(&self, file: &OpenFile) -> Result<(), Errno> {
        let holder = self.vfs.engine.stores().coherence.exclusive_lease(file.ino());
        match holder {
            Some(holder) if holder.0 == self.id => queued::recall(&self.vfs.engine, holder).await,
            _ => Ok(()),
        }
    }

    /// As [`FileSystem::stat`](crate::FileSystem::stat), and says whether the client may cache the
    /// answer for as long as the board's `names` does not change.
    pub async fn stat(
        &self,
        who: &Credentials,
        path: &[u8],
        follow: bool,
    ) -> Result<Described, Errno> {
        let mut trail = self.trail.take();
        let stat = self.vfs.stat(who, path, follow, Some(&mut trail)).await;
        let described = stat.map(|stat| self.describe(stat, &trail));
        self.trail.set(trail);
        described
    }

    /// Has the client told of any change to the inodes on `trail`, if it may cache what they led to.
    fn describe(&self, stat: Stat, trail: &[Ino]) -> Described {
        let Stores { metadata, coherence, .. } = &mut *self.vfs.engine.stores();
        let cacheable = !coherence.is_closed() && coherence.writer(stat.ino).is_none();
        for &ino in trail.iter().chain([&stat.ino]).filter(|_| cacheable) {
            coherence.watch(self.id, ino);
        }
        let direct = trail.iter().all(|&ino| metadata.held(ino).attrs.kind == Kind::Dir);
        Described { stat, cacheable, direct }
    }

    /// Applies the writes that the client had finished, and frees its leases and its log. Nothing
    /// else of this client's may be running.
    pub async fn detach(self) {
        self.leave().await;
        self.vfs.engine.nudge();
    }

    async fn leave(&self) {
        let engine = &self.vfs.engine;
        // This fails only if the file system has halted, and a queued write needs what cannot be read.
        // The leases then stay, so that nobody reads those files without it.
        if queued::recall_client(engine, self.id).await.is_err() {
            return;
        }
        engine.at_once(|files, cx| cx.detach(files, self.id));
    }
}
