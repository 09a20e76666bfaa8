//! The owner of every store. Only tasks see it: they lend each operation the stores that it uses.

use format::cluster::Membership;
use format::transaction::Ring;
use format::{Ino, Layout};
use protocol::command::Committed;
use protocol::status::{Checkpoint, Gc, Stalls};

use super::query_slots::QuerySlots;
use super::reclaim::Reclaim;
use crate::config::Config;
use crate::ops::assemble::{Assembler, Transaction};
use crate::ops::context::{Context, Role, Surroundings};
use crate::ops::files::{Files, is_settled, owed};
use crate::store::changes::Changes;
use crate::store::coherence::Coherence;
use crate::store::health::Health;
use crate::store::kernel_cache::KernelCache;
use crate::store::ledger::Ledger;
use crate::store::metadata::Metadata;
use crate::store::pages::Pages;
use crate::store::redo::Redo;
use crate::store::replication::Replication;
use crate::store::rounds::Rounds;
use crate::store::space::Space;
use crate::store::stream::Stream;
use crate::store::versions::Versions;

pub struct Stores {
    pub(in crate::tasks) config: Config,
    pub(in crate::tasks) layout: Layout,
    /// The file system's own id.
    pub(in crate::tasks) id: u128,
    pub(in crate::tasks) membership: Membership,
    pub(in crate::tasks) health: Health,
    pub(in crate::tasks) metadata: Metadata,
    pub(in crate::tasks) pages: Pages,
    pub(in crate::tasks) space: Space,
    pub(in crate::tasks) changes: Changes,
    pub(in crate::tasks) stream: Stream,
    pub(in crate::tasks) ledger: Ledger,
    pub(in crate::tasks) rounds: Rounds,
    pub(in crate::tasks) coherence: Coherence,
    pub(in crate::tasks) kernel: KernelCache,
    pub(in crate::tasks) versions: Versions,
    pub(in crate::tasks) redo: Option<Redo>,
    pub(in crate::tasks) replication: Option<Box<Replication>>,
    pub(in crate::tasks) query_slots: QuerySlots,
    pub(in crate::tasks) reclaim: Reclaim,
    pub(in crate::tasks) counters: WorkDone,
    /// While persistent logs are being replayed, how far that has got.
    pub(in crate::tasks) replayed: u64,
    assembler: Assembler,
}

#[derive(Default)]
pub struct WorkDone {
    pub checkpoint: Checkpoint,
    pub gc: Gc,
    pub stalls: Stalls,
    /// Answers of the drive about what truncations cut off.
    pub truncation_steps: u64,
}

/// What a start has found and made, before there is an engine.
pub struct Recovered {
    pub id: u128,
    pub membership: Membership,
    pub epoch: u64,
    pub space: Space,
    /// The drive's commit that began the epoch.
    pub committed: Committed,
    pub redo: Option<Redo>,
}

impl Stores {
    pub fn new(config: Config, pages: Pages, recovered: Recovered) -> Stores {
        let Recovered { id, membership, epoch, space, committed, redo } = recovered;
        let layout = *space.layout();
        Stores {
            layout,
            id,
            membership,
            health: Health::Running,
            metadata: Metadata::new(committed.next_ino, config.cache_bytes),
            pages,
            space,
            changes: Changes::default(),
            stream: Stream::default(),
            ledger: Ledger::new(layout, id, epoch),
            rounds: Rounds::default(),
            coherence: Coherence::default(),
            kernel: KernelCache::default(),
            versions: Versions::new(&config),
            redo,
            replication: None,
            query_slots: QuerySlots::default(),
            reclaim: Reclaim::default(),
            counters: WorkDone::default(),
            replayed: committed.published,
            assembler: Assembler::default(),
            config,
        }
    }

    /// Lends the stores to one operation.
    #[inline]
    pub(super) fn lend(&mut self, role: Role) -> (Files<'_>, Context<'_>) {
        let Stores { metadata, pages, space, changes, .. } = self;
        let around = Surroundings {
            config: &self.config,
            health: &self.health,
            ledger: &self.ledger,
            rounds: &mut self.rounds,
            stream: &mut self.stream,
            coherence: &mut self.coherence,
            kernel: &mut self.kernel,
            versions: &mut self.versions,
            redo: self.redo.as_mut(),
            replication: self.replication.as_deref_mut(),
        };
        (Files { metadata, pages, space, changes }, Context::new(role, around))
    }

    /// Streams the long runs of `inodes`, and gives the batch that a staged transaction has to wait
    /// for.
    pub fn stream_for_staging(&mut self, inodes: &[Ino]) -> u64 {
        let Stores { metadata, pages, space, changes, stream, ledger, .. } = self;
        let files = &mut Files { metadata, pages, space, changes };
        crate::ops::stream::prepare(files, stream, inodes, ledger.data_limit(Ring::Staging))
    }

    /// Makes the next transaction of `ring`, from the namespace's changes and those of `inodes`.
    pub fn assemble(&mut self, ring: Ring, inodes: &[Ino]) -> Transaction {
        let logged = self.redo.as_ref().map_or(self.replayed, Redo::head);
        let Stores { metadata, pages, space, changes, stream, ledger, assembler, .. } = self;
        assembler.assemble(
            &mut Files { metadata, pages, space, changes },
            stream,
            ledger,
            ring,
            inodes,
            logged,
        )
    }

    /// Lets go of the pages of a transaction that has been written.
    pub fn finish(&mut self, transaction: Transaction) {
        self.assembler.finish(transaction, &mut self.pages, &mut self.metadata);
    }

    /// Whether background work has ended for good.
    pub fn is_halted(&self) -> bool {
        self.health.is_halted()
    }

    /// Whether the drive's tree holds everything.
    pub fn is_settled(&self) -> bool {
        is_settled(&self.changes, &self.ledger, &self.space)
    }

    /// The blocks of the main area that admitted data may yet take.
    pub fn owed(&self) -> u64 {
        owed(&self.pages, &self.changes, &self.ledger)
    }

    pub fn fail(&mut self, cause: String) {
        if !matches!(self.health, Health::Failed(_)) {
            tracing::error!(
                event = "failed",
                "{cause}; the file system takes no more changes until it is restarted"
            );
            self.health = Health::Failed(cause);
            self.coherence.shut();
            // The persistent logs stay as they are now, for the next start.
            self.redo = None;
        }
    }
}
