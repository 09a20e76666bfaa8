//! The context of one try of an operation: who calls, when, and under which lease.
//!
//! The context also carries the stores that every change has to consult before it and tell after
//! it. They are private to this folder, so an operation reaches them only by preparing and
//! publishing. The files here build on one another in this order: `admission`, `cluster`, `publish`,
//! `versions`, `orphans`, `lease`, `queued`, `kernel`.

mod admission;
mod cluster;
mod kernel;
mod lease;
mod orphans;
mod publish;
mod queued;
mod versions;

use std::cell::Cell;

use format::{Seq, Time};
use reactor::Handle;

use crate::config::Config;
use crate::store::coherence::Coherence;
use crate::store::health::Health;
use crate::store::kernel_cache::KernelCache;
use crate::store::ledger::Ledger;
use crate::store::metadata::NodeLease;
use crate::store::redo::Redo;
use crate::store::replication::Replication;
use crate::store::rounds::Rounds;
use crate::store::stream::Stream;
use crate::store::versions::Versions;
pub use admission::Need;

/// Who asks for an operation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A client, whose change returns only once the kernel has dropped what that makes stale.
    Client,
    /// The kernel, which follows its own changes and names only the inodes that it knows.
    Kernel,
    /// The runtime, for itself, for a queued write or for another node. It needs no lease of the
    /// cluster, and never waits for the kernel, whose requests may be waiting for it.
    Runtime,
}

/// What a [`Context`] is made from, beside its caller and its clock.
pub struct Surroundings<'a> {
    pub config: &'a Config,
    pub health: &'a Health,
    pub ledger: &'a Ledger,
    pub rounds: &'a mut Rounds,
    pub stream: &'a mut Stream,
    pub coherence: &'a mut Coherence,
    pub kernel: &'a mut KernelCache,
    pub versions: &'a mut Versions,
    pub redo: Option<&'a mut Redo>,
    pub replication: Option<&'a mut Replication>,
}

pub struct Context<'a> {
    role: Role,
    lease: NodeLease,
    clock: &'a Handle,
    /// The clock is read only if the operation needs the time, and then once.
    now: Cell<Option<Time>>,
    around: Surroundings<'a>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(role: Role, clock: &'a Handle, around: Surroundings<'a>) -> Context<'a> {
        let lease = match around.replication.as_deref().filter(|_| role != Role::Runtime) {
            None => NodeLease::Exempt,
            Some(node) if node.standing().serves() => NodeLease::Serving,
            Some(_) => NodeLease::Lapsed,
        };
        Context { role, lease, clock, now: Cell::new(None), around }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    #[inline]
    pub fn lease(&self) -> NodeLease {
        self.lease
    }

    /// The time to stamp on the change.
    pub fn now(&self) -> Time {
        let now = self.now.get().unwrap_or_else(|| self.clock.wall_clock().into());
        self.now.set(Some(now));
        now
    }

    /// Gives the change a time that was fixed earlier, as when it is repeated.
    pub fn at(&mut self, now: Time) -> &mut Self {
        self.now.set(Some(now));
        self
    }

    /// The drive has applied every transaction before this one.
    pub fn checkpointed(&self) -> Seq {
        self.around.ledger.checkpointed()
    }

    pub fn is_read_only(&self) -> bool {
        self.around.config.read_only
    }
}
