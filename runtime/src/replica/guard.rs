//! Keeping operations to the leases that their node holds.

use std::any::Any;
use std::pin::pin;

use format::Ino;
use futures_lite::future;
use protocol::cluster::Want;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::state::{Shortage, Stall, State, Step};

/// What an operation needs of the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// A chain that has this node in it.
    Chain,
    /// One that is long enough to write to.
    Copies,
    /// The leases that it has listed in the [`Guard`].
    Leases,
}

/// How the running step is treated.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Pass {
    /// It is the runtime's own, or another node's.
    #[default]
    Exempt,
    Open,
    /// The node may have been left behind.
    Closed,
}

/// Is asked before each use of an inode.
#[derive(Default)]
pub struct Guard {
    pub(super) pass: Pass,
    /// The inodes whose lease another node may hold.
    pub(super) foreign: FxHashSet<Ino>,
    wants: Vec<Want>,
}

fn lacks(lack: Lack) -> Step<()> {
    Err(Stall::Wait(Shortage::Cluster(lack)))
}

impl Guard {
    pub fn check(&mut self, ino: Ino) -> Step<()> {
        match self.pass {
            Pass::Closed => lacks(Lack::Chain),
            Pass::Open if self.foreign.contains(&ino) => {
                self.wants = vec![Want { ino, write: false }];
                lacks(Lack::Leases)
            }
            Pass::Open | Pass::Exempt => Ok(()),
        }
    }
}

#[inline]
pub fn begin_step(state: &mut State, exempt: bool) {
    if let Some(replication) = &state.replication
        && let Some(guard) = state.cache.guard.as_mut().filter(|_| !exempt)
    {
        guard.pass = if replication.standing.serves() { Pass::Open } else { Pass::Closed };
    }
}

/// Comes before an operation is admitted that changes `inodes`.
#[inline]
pub fn claim(state: &mut State, inodes: &[Ino]) -> Step<()> {
    let Some((replication, guard)) = state.replication.as_ref().zip(state.cache.guard.as_mut())
    else {
        return Ok(());
    };
    match guard.pass {
        Pass::Exempt => Ok(()),
        Pass::Open if replication.standing.writable => {
            if inodes.iter().all(|ino| replication.owned.contains(ino)) {
                return pace(state);
            }
            guard.wants = inodes.iter().map(|&ino| Want { ino, write: true }).collect();
            lacks(Lack::Leases)
        }
        Pass::Open | Pass::Closed => lacks(Lack::Copies),
    }
}

/// Holds a change back while too much is on its way to other nodes. A node that does not serve has
/// only those changes left to make that clients queued before.
#[inline]
pub fn pace(state: &State) -> Step<()> {
    match &state.replication {
        Some(it) if it.outbox.is_full() && it.standing.serves() && !state.sharing.closed => {
            Err(Stall::Wait(Shortage::Passing))
        }
        _ => Ok(()),
    }
}

/// Whether `ino` is this node's to change.
#[inline]
pub fn may_change(state: &State, ino: Ino) -> bool {
    state.replication.as_ref().is_none_or(|it| it.owned.contains(&ino))
}

/// Returns when an open file holds every change that any node has made to it.
#[inline]
pub async fn catch_up(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    if engine.state().replication.is_none() {
        return Ok(());
    }
    Box::pin(engine.run(|state| state.cache.inode(ino).map(drop))).await
}

/// Runs work that needs no lease.
pub async fn exempt<T>(engine: &Engine, work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    future::poll_fn(|cx| {
        let before = engine.exempt.replace(true);
        let poll = work.as_mut().poll(cx);
        engine.exempt.set(before);
        poll
    })
    .await
}

/// The leases of an operation that has stalled. It asks for all that it has ever lacked, and keeps
/// them until it ends or lacks another. So it never waits while it holds any, and each try gets further.
#[derive(Default)]
pub struct Leases {
    wants: Vec<Want>,
    turn: Option<Box<dyn Any>>,
}

impl Leases {
    pub async fn obtain(&mut self, engine: &Engine, lack: Lack) -> Result<(), Errno> {
        self.turn = None;
        let peers = super::peers(engine).ok_or(Errno::IO)?;
        if lack != Lack::Leases {
            return peers.await_service(lack == Lack::Copies).await;
        }
        self.wants.extend(engine.state().cache.guard.iter_mut().flat_map(|it| it.wants.drain(..)));
        self.wants.sort_unstable_by_key(|want| (want.ino, !want.write));
        self.wants.dedup_by_key(|want| want.ino);
        self.turn = Some(peers.lease(self.wants.clone()).await?);
        Ok(())
    }
}
