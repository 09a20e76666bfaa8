//! The I/O of catching up, whose rules are in [`crate::catch_up`]. This file has the course of one
//! attempt. That copies each `inode` that differs from its `source`, which is answered by the `donor`
//! on another node. Both sides read their own `rows` through the runtime, which verifies every checksum.
//!
//! The device is labelled as no whole copy before the first inode is copied to it. It gets a new
//! copy's id only when the last round is durable.

mod donor;
mod inode;
mod rows;
mod source;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use format::Ino;
use format::cluster::{Member, Membership as Label, Record, Run};
use futures_util::{StreamExt, stream};
use protocol::cluster::catch_up::{Answer, Ask, Changed, List};
use reactor::Handle;
use runtime::replica::Replica;
use runtime::{Errno, FileSystem};

use super::group::Group;
use super::transport::Transport;
use crate::catch_up::progress::{Failure, Progress};
use crate::config::Config;
use crate::membership::{View, history};
pub use donor::Donor;
use inode::Copier;
use source::Source;

/// The inodes that are copied at once.
const AT_ONCE: usize = 8;
/// How long the node waits to be admitted before the next round.
const PAUSE: Duration = Duration::from_millis(50);

pub struct CatchUp<'a> {
    pub reactor: &'a Handle,
    pub config: &'a Config,
    pub fs: &'a FileSystem,
    pub replica: &'a Replica,
    pub transport: &'a Rc<Transport>,
    pub group: &'a Group,
    /// Counts the inodes that are compared.
    pub inodes: &'a Cell<u64>,
}

impl CatchUp<'_> {
    /// Returns when this node is in the chain as `member`, and its device is whole. The device may
    /// give way to `record`, whose chain has `donor`.
    pub async fn run(
        &self,
        record: &Record,
        donor: Run,
        member: &Member,
        progress: &mut Progress,
    ) -> Result<(), Failure> {
        let source = &Source::new(self.transport, self.group, donor, record.identify());
        let copier = &Copier::new(self.reactor, self.replica, source);
        source.ask(Ask::Begin(record.identify())).await?;
        if self.fs.membership().cluster == 0 {
            copier.restamp_root().await?;
        }
        let _watch = self.replica.watch().await?;
        let begin = |label: &mut Label| {
            label.cluster = record.cluster;
            label.copy = 0;
            label.see(record);
        };
        self.replica.amend_membership(begin).await?;
        let number = |key: &[u8]| key.try_into().map(u64::from_be_bytes).map_err(|_| Errno::PROTO);
        let compared = source.differences(self.replica, List::Inodes, async |rows| {
            let inodes: Result<Vec<_>, Errno> =
                rows.iter().map(|row| Ok((Ino(number(&row.key)?), None))).collect();
            self.copy(copier, inodes?).await
        });
        compared.await?;
        self.copy_until_admitted(source, copier, member, progress).await?;

        // Once every other node is ready, all have the same files, and nobody changes them.
        let all_ready = || self.group.membership().view().is_none_or(View::all_ready);
        let waited = self.group.until_in(self.group.epoch(), || all_ready() || source.is_broken());
        if !waited.await || source.is_broken() {
            return Err(Errno::NOTCONN.into());
        }
        let entered = self.group.membership().view().map(|view| view.record().clone());
        let entered = entered.ok_or(Errno::NOTCONN)?;
        while self.round(source, copier).await? > 0 {}
        self.replica.commit().await?;
        let become_whole = |label: &mut Label| {
            label.copy = member.copy;
            history::note_entry(label, &entered, self.config.min_copies, self.config.found);
        };
        Ok(self.replica.amend_membership(become_whole).await?)
    }

    /// Copies what changes, round after round, and asks for admission whenever a round was short.
    async fn copy_until_admitted(
        &self,
        source: &Source<'_>,
        copier: &Copier<'_>,
        member: &Member,
        progress: &mut Progress,
    ) -> Result<(), Failure> {
        loop {
            let began = self.reactor.now();
            let inodes = self.round(source, copier).await?;
            let is_close = progress.finish_round(inodes, self.reactor.now() - began);
            if self.group.epoch() != 0 {
                return Ok(());
            }
            let record = self.group.membership().record().cloned().ok_or(Errno::NOTCONN)?;
            if is_close && record.chain.iter().all(|it| self.transport.is_up(it.run)) {
                self.replica.commit().await?;
                source.ask(Ask::Admit { epoch: record.epoch, member: member.clone() }).await?;
            }
            if is_close {
                let deadline = self.reactor.now() + PAUSE;
                self.group.until_in(0, || self.reactor.now() > deadline).await;
            }
        }
    }

    /// Copies a batch of what has changed, and gives its size.
    async fn round(&self, source: &Source<'_>, copier: &Copier<'_>) -> Result<usize, Failure> {
        let (Answer::Changes(changes), _) = source.ask(Ask::Changes).await? else {
            return Err(Errno::PROTO.into());
        };
        let count = changes.len();
        self.copy(copier, changes.into_iter().map(|it| (it.ino, Some(it)))).await.map(|()| count)
    }

    /// Copies inodes, each whole or as far as it has changed. After a failure it starts no more, but
    /// lets those that have begun finish.
    async fn copy(
        &self,
        copier: &Copier<'_>,
        inodes: impl IntoIterator<Item = (Ino, Option<Changed>)>,
    ) -> Result<(), Failure> {
        let outcome = &Cell::new(Ok(()));
        let copy = async |(ino, changed)| {
            if outcome.get().is_ok() {
                self.inodes.update(|count| count + 1);
                let copied = copier.copy(ino, changed).await;
                outcome.set(
                    outcome.get().and(copied.map_err(|errno| Failure { errno, ino: Some(ino) })),
                );
            }
        };
        stream::iter(inodes).for_each_concurrent(AT_ONCE, copy).await;
        outcome.get()
    }
}
