//! One client that caches and queues, as its session sees it.

use std::rc::Rc;

use format::{Ino, Kind};
use protocol::queue::{Described, Grant, Violation};
use rustix::io::Errno;

use super::{Attached, Port, lease, publish, watcher_bit};
use crate::engine::Engine;
use crate::log::journal;
use crate::mirror::{self, Caller};
use crate::namespace::attrs;
use crate::{Credentials, OpenFile};

/// The leases and the write log of one client. End it with [`detach`](Self::detach).
pub struct Client {
    engine: Rc<Engine>,
    id: usize,
    serial: u64,
}

impl Client {
    pub(crate) fn attach(engine: Rc<Engine>, port: Rc<dyn Port>) -> Client {
        let (id, serial) = {
            let (state, mut attached) = (&mut *engine.state(), Attached::new(port));
            state.counters.clients += 1;
            attached.log = publish::Progress::new(state.counters.clients, &*attached.port);
            attached.port.set_horizon(state.sharing.horizon);
            if state.sharing.troubled {
                attached.board().report_trouble();
            }
            (state.sharing.clients.insert(attached), state.counters.clients)
        };
        Client { engine, id, serial }
    }

    fn with<T>(&self, look: impl FnOnce(&mut Attached) -> T) -> T {
        look(&mut self.engine.state().sharing.clients[self.id])
    }

    /// What was wrong with the log, if the runtime has given up on it. Drop such a client.
    pub fn violation(&self) -> Option<Violation> {
        self.with(|client| client.violation)
    }

    /// The bytes of the log that are published and not applied. 0 once the file system has halted.
    pub fn backlog(&self) -> u64 {
        let halted = self.engine.state().is_halted();
        if halted { 0 } else { self.with(|client| client.head() - client.log.applied) }
    }

    /// The position in the log up to which its writes have been dealt with.
    pub fn applied(&self) -> u64 {
        self.with(|client| client.log.applied)
    }

    /// Whether there is a queued write and, if that is known, its file.
    pub fn peek(&self) -> Option<Option<Ino>> {
        let halted = self.engine.state().is_halted();
        if halted { None } else { self.with(Attached::peek) }
    }

    /// Whether this client has the exclusive lease on `file`.
    pub fn is_writer(&self, file: &OpenFile) -> bool {
        lease::writer(self.engine.state().cache.held(file.ino())) == Some(self.id)
    }

    /// Deals with the next queued write, and says whether there was one.
    pub async fn publish(&self) -> Result<bool, Errno> {
        publish::step(&self.engine, self.id, self.serial, u64::MAX).await
    }

    /// Applies all that is queued so far. This comes before each of the client's other changes, so
    /// that they keep its order. Gives the position of the last entry that was skipped because its
    /// lease had ended.
    pub async fn barrier(&self) -> Result<Option<u64>, Errno> {
        publish::drain(&self.engine, self.id).await?;
        Ok(self.with(|client| client.log.skipped))
    }

    /// Learns of the `fsync`s that the client has answered by itself, while their descriptors last.
    pub(crate) fn take_syncs(&self) {
        super::seals::take_all_notices(&mut self.engine.state());
    }

    /// Waits until at least half of the log is free.
    pub async fn make_room(&self) -> Result<(), Errno> {
        self.barrier().await?;
        while self.with(|client| client.is_half_full()) {
            journal::next_finish(&self.engine).await?;
        }
        Ok(())
    }

    /// Asks for a lease on a regular file. An exclusive one needs `file` to be open for writing.
    pub async fn lease(&self, file: &OpenFile, exclusive: bool) -> Result<Option<Grant>, Errno> {
        let ino = file.leasable(exclusive)?;
        let grant = |state: &mut _| lease::grant(state, self.id, ino, exclusive, self.engine.now());
        mirror::change(&self.engine, Caller::Client, grant).await
    }

    /// Ends this client's exclusive lease on `file`, if it has one. This comes before closing the
    /// last descriptor that can write, since the lease holds the file open.
    pub async fn release(&self, file: &OpenFile) -> Result<(), Errno> {
        let holder = self
            .engine
            .state()
            .cache
            .held(file.ino())
            .leases
            .as_ref()
            .and_then(|leases| leases.exclusive);
        match holder {
            Some(holder) if holder.0 == self.id => lease::recall(&self.engine, holder).await,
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
        let stat = attrs::stat(&self.engine, who, path, follow).await?;
        let state = &mut *self.engine.state();
        let cacheable =
            !state.sharing.closed && lease::writer(state.cache.held(stat.ino)).is_none();
        for &ino in state.trail.iter().chain([&stat.ino]).filter(|_| cacheable) {
            state.cache.held(ino).watchers |= watcher_bit(self.id);
        }
        let direct = state.trail.iter().all(|&ino| state.cache.held(ino).attrs.kind == Kind::Dir);
        Ok(Described { stat, cacheable, direct })
    }

    /// Applies the writes that the client had finished, and frees its leases and its log. Nothing
    /// else of this client's may be running.
    pub async fn detach(self) {
        self.leave().await;
        self.engine.nudge();
    }

    async fn leave(&self) {
        let engine = &self.engine;
        // This fails only if the file system has halted, and a queued write needs what cannot be read.
        // The leases then stay, so that nobody reads those files without it.
        if lease::recall_client(engine, self.id).await.is_err() {
            return;
        }
        let state = &mut *engine.state();
        super::seals::pass(state, self.id, u64::MAX);
        let attached = state.sharing.clients.remove(self.id);
        match (&mut state.redo, attached.row, attached.port.log_id()) {
            (Some(redo), Some(row), _) => {
                redo.retire_row(row);
                state.rounds.want_next();
            }
            (Some(redo), None, Some(id)) => redo.store.remove_log(id),
            _ => {}
        }
    }
}
