//! The start of an epoch, up to when it is active. Each node flushes all the chunks that it keeps to
//! every other. So all end up with the same files, even if an origin has died half-way round the chain.

use format::cluster::Record;
use protocol::cluster::{Flushed, Lane, Message};
use runtime::replica::{Replica, uptime};

use super::group::Group;
use super::locks::LockService;
use super::replicator::Replicator;
use super::transport::Transport;
use crate::config::Config;
use crate::membership::{View, history};

pub struct ViewChange<'a> {
    pub epoch: u64,
    pub config: &'a Config,
    pub replica: &'a Replica,
    pub transport: &'a Transport,
    pub group: &'a Group,
    pub replicator: &'a Replicator,
    pub locks: &'a LockService,
}

impl ViewChange<'_> {
    /// Returns when the epoch may become active, with the last of this node's chunks that every node
    /// has durably. Gives `None` if the epoch ends first. The heartbeat sees to a device that fails.
    pub async fn run(&self) -> Option<u64> {
        // Nothing more is written in the last epoch: not here, and not by a node that was left out.
        self.replica.quiesce().await.ok()?;
        self.until(|| self.group.step(|it| it.has_outwaited_removed(uptime()))).await?;
        let record = self.view(|view| view.record().clone());

        // Every node gets, and applies, every chunk that any node has.
        self.until(|| self.view(|view| view.all_entered(|run| self.transport.is_up(run)))).await?;
        let (own, last_flushed) = self.flush(&record);
        self.until(|| self.view(|view| view.all_flushed().is_some())).await?;
        let theirs =
            self.view(|view| Some(Vec::from_iter(view.all_flushed()?.into_iter().cloned())))?;
        self.apply_flushed(&record, &theirs).await?;
        self.until(|| self.group.membership().is_whole()).await?;

        // The chunks are durable before the device names the epoch, and that before `Ready` is sent.
        self.replica.commit().await.ok()?;
        let Config { min_copies, found, .. } = *self.config;
        let note = |label: &mut _| history::note_entry(label, &record, min_copies, found);
        self.replica.amend_membership(note).await.ok()?;
        // The epoch may have ended meanwhile.
        self.until(|| true).await?;

        let first_ino = record.first_ino(record.place_of(self.transport.run())?);
        let foreign = theirs.iter().flat_map(|it| it.owned.iter().copied());
        self.replica.begin_epoch(
            &self.view(View::members),
            first_ino,
            self.reserve(&record),
            foreign,
        );
        self.locks.begin_epoch(theirs.iter().chain([&own]).flat_map(|it| it.locks.iter().copied()));
        self.group.broadcast(&Message::Ready);
        self.replicator.send_heartbeats();
        self.until(|| self.view(View::all_ready)).await?;
        Some(last_flushed)
    }

    async fn until(&self, condition: impl FnMut() -> bool) -> Option<()> {
        self.group.until_in(self.epoch, condition).await.then_some(())
    }

    fn view<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        look(self.group.membership().view().expect("the node is in an epoch"))
    }

    /// Sends what this node has to the others. Also gives the last of its own chunks.
    fn flush(&self, record: &Record) -> (Flushed, u64) {
        let last = self.replicator.send(true);
        let (kept, received) = self.replicator.chain().snapshot();
        let (owned, locks) = (self.replica.owned(), self.locks.held());
        let own = Flushed { epoch: record.identify(), received, owned, locks };
        for peer in self.group.others() {
            // A joining node copies the outcome instead.
            for it in kept.iter().filter(|it| it.head.origin != peer && !record.is_joining(peer)) {
                self.transport.send_on(peer, Lane::Bulk, &Message::Kept(it.head), &it.bytes);
            }
            self.transport.send_on(peer, Lane::Bulk, &Message::Flushed(own.clone()), &[]);
        }
        (own, last)
    }

    /// Waits until this node has applied every chunk that the others have received.
    async fn apply_flushed(&self, record: &Record, theirs: &[Flushed]) -> Option<()> {
        let run = self.transport.run();
        let received = || theirs.iter().flat_map(|it| &it.received).filter(|it| it.0 != run);
        if record.is_joining(run) {
            received().for_each(|&(origin, seq)| self.replicator.skip_to(origin, seq));
        }
        let is_applied = |&(origin, seq): &_| self.replicator.chain().has_applied(origin, seq);
        self.until(|| received().all(is_applied)).await
    }

    /// The space that this node keeps free: what its device has more than the smallest, and what the
    /// others may have written that it has not heard of.
    fn reserve(&self, record: &Record) -> u64 {
        let (_, _, own) = self.replica.measure();
        let least = record.chain.iter().map(|member| member.capacity).fold(own, u64::min);
        own - least + (self.config.window * (record.chain.len() as u64 - 1)).min(least / 4)
    }
}
