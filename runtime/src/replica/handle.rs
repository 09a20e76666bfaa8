//! What the cluster's protocol can do to its node's file system.

use std::cell::{Cell, RefMut};
use std::io;

use std::rc::Rc;
use std::time::Duration;

use bdev::Pool;
use reactor::Event;

use format::Ino;
use format::cluster::{Membership, Run};
use protocol::cluster::{Change, Want};
use protocol::command::Request;
use rustix::io::Errno;

use super::duties::{Awaits, Duties};
use super::outbox::{Chunk, Outbox};
use super::{Guard, Peers, Replication, Syncs, apply, copy, exempt, pace, uptime};
use crate::engine::Engine;
use crate::log::journal;
use crate::sharing::{lease, seals};
use crate::space::admission;
use crate::state::{Health, Shortage, Stall, State};
use crate::{FileSystem, reclaim};

/// The most leases that a node keeps, and how many it gives back at once.
const LEASES: (usize, usize) = (16_384, 1024);

/// What a node may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// It is in a chain whose nodes all have the same files.
    pub active: bool,
    /// That chain is long enough.
    pub writable: bool,
    /// Until this [`uptime`], the others will not go on without it.
    pub horizon: Duration,
}

impl Standing {
    /// Whether what the node holds is the truth now.
    pub fn serves(&self) -> bool {
        self.active && uptime() < self.horizon
    }
}

/// One node's copy of the file system.
pub struct Replica {
    pub(super) engine: Rc<Engine>,
    pub(super) buffers: Pool,
    news: Rc<Event>,
    duties: Duties,
    /// The checkpoints, collected segments and steps of truncations at the last tick.
    steps: Cell<u64>,
}

impl FileSystem {
    /// The cluster that this file system belongs to.
    pub fn membership(&self) -> Membership {
        self.0.state().identity.1
    }

    /// Records that durably.
    pub async fn enrol(&self, membership: Membership) -> Result<(), Errno> {
        amend_membership(&self.0, |recorded| *recorded = membership).await
    }
}

/// Changes what the superblock says of the cluster. Changes are made in the order of their calls.
async fn amend_membership(
    engine: &Engine,
    amend: impl FnOnce(&mut Membership),
) -> Result<(), Errno> {
    reclaim::in_turn(engine, async {
        let mut membership = engine.state().identity.1;
        amend(&mut membership);
        if membership != engine.state().identity.1 {
            let enrol = |_| Request::Enrol(membership);
            let committed =
                reclaim::postpone::insist(engine, "recording the cluster", enrol).await?;
            reclaim::follow(engine, &committed, &[]).await;
            engine.state().identity.1 = membership;
        }
        Ok(())
    })
    .await
}

impl Replica {
    /// Makes `fs` serve only as its [`Standing`] allows. It has had no client yet. Writers wait when
    /// `window` bytes are on their way, and `seed` is random.
    pub fn new(
        fs: &FileSystem,
        peers: Rc<dyn Peers>,
        window: u64,
        seed: u64,
    ) -> io::Result<Replica> {
        let (engine, outbox) = (fs.0.clone(), Outbox::new(window));
        let (buffers, news) =
            (Pool::new(engine.device.clone(), copy::PIECE_BYTES, 4)?, outbox.news.clone());
        let (standing, owned, ages, rewriting, watches, gone, reserved, applying) =
            Default::default();
        let replication = Replication {
            peers,
            standing,
            owned,
            ages,
            outbox,
            stamp: seed,
            rewriting,
            watches,
            gone,
            reserved,
            applying,
        };
        {
            let state = &mut *engine.state();
            (state.replication, state.cache.guard) =
                (Some(replication.into()), Some(Box::default()));
            state.changes.stamped = true;
            state.sharing.set_horizon(1);
        }
        Ok(Replica { engine, buffers, news, duties: Duties::default(), steps: Cell::new(0) })
    }

    pub(super) fn replication(&self) -> RefMut<'_, Replication> {
        RefMut::map(self.engine.state(), |state| {
            state.replication.as_deref_mut().expect("it is a node")
        })
    }

    /// Runs work that other nodes wait for, and that needs no lease.
    pub(super) fn duty<T>(&self, work: impl Future<Output = T>) -> impl Future<Output = T> {
        self.duties.time(Awaits::Device, exempt(&self.engine, work))
    }

    fn guard(&self) -> RefMut<'_, Guard> {
        RefMut::map(self.engine.state(), |state| {
            state.cache.guard.as_deref_mut().expect("it is a node")
        })
    }

    /// The file system's own id, a number above all of its inodes, and the bytes that files may fill.
    pub fn measure(&self) -> (u128, Ino, u64) {
        let state = self.engine.state();
        (state.identity.0, state.cache.next_ino(), admission::capacity(&state.layout))
    }

    /// Whether it has stopped or failed.
    pub fn is_halted(&self) -> bool {
        self.engine.state().is_halted()
    }

    /// Counts a tick, and gives the most for which the device has held up work that other nodes wait
    /// for. A device that finishes a checkpoint, a collection or a step of a long truncation is
    /// only slow.
    pub fn tick(&self) -> u32 {
        let state = self.engine.state();
        let (is_paced, counters) = (pace(&state).is_err(), &state.counters);
        let steps = counters.checkpoint.batches + counters.gc.segments + counters.truncation_steps;
        let has_moved = self.steps.replace(steps) != steps;
        self.duties.tick(|awaits| has_moved || (is_paced && awaits == Awaits::Writes))
    }

    /// What it may do.
    pub fn standing(&self) -> Standing {
        self.replication().standing
    }

    /// Sets that, and has whoever waits look again.
    pub fn set_standing(&self, standing: Standing) {
        self.replication().standing = standing;
        let horizon = standing.horizon.as_nanos().try_into().unwrap_or(u64::MAX);
        self.engine.state().sharing.set_horizon(horizon.max(1));
        self.engine.progress.notify();
    }

    /// Begins an epoch of the nodes in `chain`. New inodes count from `first`, `reserve` bytes are
    /// kept free, and other nodes hold `foreign`.
    pub fn begin_epoch(
        &self,
        chain: &[Run],
        first: Ino,
        reserve: u64,
        foreign: impl Iterator<Item = Ino>,
    ) {
        self.guard().foreign = foreign.collect();
        let (before, ended): (u64, Vec<Ino>) = {
            let replication = &mut *self.replication();
            replication.ages = replication.owned.iter().copied().collect();
            let ended = replication.rewriting.iter().filter(|(_, writer)| !chain.contains(writer));
            (
                std::mem::replace(&mut replication.reserved, reserve),
                ended.map(|(&ino, _)| ino).collect(),
            )
        };
        let state = &mut *self.engine.state();
        (state.cache.allotted, state.space.used) =
            (Some(first), state.space.used - before + reserve);
        // As on one node, the death of a writer counts as a close.
        ended.into_iter().for_each(|ino| apply::seal(state, ino));
    }

    /// Applies all that clients have queued, and ends their right to queue more.
    pub async fn quiesce(&self) -> Result<(), Errno> {
        self.duties.time(Awaits::Writes, lease::recall_writers(&self.engine)).await
    }

    /// Puts every close and `fsync` that has returned into the outbox.
    pub async fn catch_up_seals(&self) -> Result<(), Errno> {
        self.duties.time(Awaits::Writes, seals::catch_up(&self.engine)).await
    }

    /// Notified when the outbox gets its first change, and when a chunk is full.
    pub fn news(&self) -> &Event {
        &self.news
    }

    /// Whether [`take_chunk`](Self::take_chunk) would give one.
    pub fn has_chunk(&self, all: bool) -> bool {
        let outbox = &self.replication().outbox;
        outbox.has_cut() || (all && !outbox.open.is_empty())
    }

    /// The next chunk of this node's changes: one that is full, or if `all` whatever there is.
    pub fn take_chunk(&self, all: bool) -> Option<Chunk> {
        self.replication().outbox.take(all)
    }

    /// Every node has applied chunks of this weight.
    pub fn acknowledge(&self, weight: u64) {
        if self.replication().outbox.acknowledge(weight) {
            self.engine.progress.notify();
        }
    }

    /// The weight of the changes that some node has yet to apply.
    pub fn lag(&self) -> u64 {
        self.replication().outbox.weight()
    }

    /// Repeats another node's changes, and adds their `fsync`s to `syncs`.
    pub async fn apply(
        &self,
        origin: Run,
        changes: &[(Change<'_>, &[u8])],
        syncs: &mut Syncs,
    ) -> Result<(), Errno> {
        if self.engine.state().health != Health::Running {
            return Err(Errno::SHUTDOWN);
        }
        self.replication().applying += 1;
        let applied = self.duty(apply::apply(&self.engine, origin, changes, syncs)).await;
        self.replication().applying -= 1;
        if self.engine.state().sharing.closed {
            self.engine.progress.notify();
        }
        applied
    }

    /// Makes those durable.
    pub async fn sync(&self, syncs: Syncs) -> Result<(), Errno> {
        self.duty(syncs.run(&self.engine)).await
    }

    /// Makes everything durable.
    pub async fn commit(&self) -> Result<(), Errno> {
        self.duty(journal::commit(&self.engine, false)).await
    }

    /// Durably changes what the superblock says of the cluster.
    pub async fn amend_membership(&self, amend: impl FnOnce(&mut Membership)) -> Result<(), Errno> {
        self.duty(amend_membership(&self.engine, amend)).await
    }

    /// The inodes whose lease this node holds.
    pub fn owned(&self) -> Vec<Ino> {
        self.replication().owned.iter().copied().collect()
    }

    /// How many those are.
    pub fn lease_count(&self) -> usize {
        self.replication().owned.len()
    }

    /// Whether it holds this one.
    pub fn owns(&self, ino: Ino) -> bool {
        self.replication().owned.contains(&ino)
    }

    /// The oldest leases, if it holds too many.
    pub fn take_surplus(&self) -> Vec<Ino> {
        let Replication { owned, ages, .. } = &mut *self.replication();
        let count = if ages.len() > LEASES.0 { LEASES.1 } else { 0 };
        ages.drain(..count).filter(|ino| owned.contains(ino)).collect()
    }

    /// No other node holds this lease, and if it is for writing this one now does.
    pub fn take(&self, Want { ino, write }: Want) {
        self.guard().foreign.remove(&ino);
        if write {
            self.replication().own(ino);
        }
    }

    /// Lets another node have a lease, if that is `still` wanted once clients have let go. Says
    /// whether this node held it, and so may have changes to it in the outbox.
    pub async fn give_up(
        &self,
        Want { ino, write }: Want,
        still: impl Fn() -> bool,
    ) -> Result<bool, Errno> {
        let engine = &self.engine;
        let give_up = |state: &mut State| {
            if !still() {
                return Ok(false);
            }
            match state.cache.peek(ino) {
                Some(inode) if inode.truncating => return Err(Stall::Wait(Shortage::Passing)),
                Some(inode) if write || lease::writer(inode).is_some() => {
                    lease::end_for_change(state, ino, engine.now())?
                }
                _ => {}
            }
            state
                .cache
                .guard
                .iter_mut()
                .for_each(|guard| guard.foreign.extend(write.then_some(ino)));
            Ok(state.replication.as_mut().is_some_and(|it| it.owned.remove(&ino)))
        };
        self.duties.time(Awaits::Writes, exempt(engine, engine.run(give_up))).await
    }
}
