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

use format::{Seq, Time};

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

/// What a [`Context`] is made from, beside its caller.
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
    /// Only an operation that may change something is given a time.
    now: Option<Time>,
    around: Surroundings<'a>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(role: Role, around: Surroundings<'a>) -> Context<'a> {
        let lease = match around.replication.as_deref().filter(|_| role != Role::Runtime) {
            None => NodeLease::Exempt,
            Some(node) if node.standing().serves() => NodeLease::Serving,
            Some(_) => NodeLease::Lapsed,
        };
        Context { role, lease, now: None, around }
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
        self.now.expect("a change is given its time")
    }

    /// Gives the change its time: the present, or the original's if the change is repeated.
    pub fn at(&mut self, now: Time) -> &mut Self {
        self.now = Some(now);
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
