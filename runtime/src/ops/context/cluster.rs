//! Preparing a change on a node of a cluster, and finishing one that another node has made.

use format::Ino;
use protocol::cluster::Want;

use super::Context;
use crate::ops::files::{Files, is_settled};
use crate::store::metadata::NodeLease;
use crate::store::replication::Replication;
use crate::store::stall::{Conflict, Shortage, Step};

impl Context<'_> {
    /// Stalls until this node holds the lease on each of `inodes`, and the other nodes keep up.
    #[inline]
    pub fn claim(&self, inodes: &[Ino]) -> Step<()> {
        let Some(node) = self.around.replication.as_deref() else { return Ok(()) };
        match self.lease {
            NodeLease::Exempt => Ok(()),
            NodeLease::Serving if node.standing().writable => {
                if inodes.iter().all(|&ino| node.owns(ino)) {
                    return self.pace();
                }
                let wants = inodes.iter().map(|&ino| Want { ino, write: true });
                Err(Conflict::NodeLeases(wants.collect()).into())
            }
            NodeLease::Serving | NodeLease::Lapsed => Err(Conflict::FewCopies.into()),
        }
    }

    /// Holds a change back while too much is on its way to other nodes, unless this one is stopping.
    #[inline]
    pub fn pace(&self) -> Step<()> {
        let is_congested =
            self.around.replication.as_deref().is_some_and(Replication::is_congested);
        if is_congested && !self.around.coherence.is_closed() {
            Err(Shortage::Passing.into())
        } else {
            Ok(())
        }
    }

    /// Whether `ino` is this node's to change. Outside a cluster every inode is.
    #[inline]
    pub fn may_change(&self, ino: Ino) -> bool {
        self.around.replication.as_deref().is_none_or(|node| node.owns(ino))
    }

    /// Whether `ino` has been deleted while a node catches up, though the drive's tree may hold it.
    pub fn is_gone(&self, ino: Ino) -> bool {
        self.around.replication.as_deref().is_some_and(|node| node.is_gone(ino))
    }

    /// Stalls the making of an inode whose number a deleted one had. A transaction puts its deletions
    /// last, so the old inode has to be checkpointed away first.
    pub fn prepare_rebirth(&self, files: &Files<'_>, ino: Ino) -> Step<()> {
        let must_wait =
            self.is_gone(ino) && !is_settled(files.changes, self.around.ledger, files.space);
        if must_wait { Err(Shortage::Backlog.into()) } else { Ok(()) }
    }

    /// Follows the making of an inode by another node, which so holds its lease.
    pub fn note_foreign_creation(&mut self, files: &mut Files<'_>, ino: Ino) {
        files.metadata.set_foreign(ino, true);
        self.around.replication.iter_mut().for_each(|node| node.note_created(ino));
    }

    /// Gives an inode the stamp that another node's operation has there.
    pub fn restamp(&mut self, files: &mut Files<'_>, ino: Ino, stamp: u64) {
        let Some((inode, node)) = files.metadata.peek(ino).zip(self.around.replication.as_mut())
        else {
            return;
        };
        inode.attrs.stamp = stamp;
        node.tell(ino, stamp, None);
        if !inode.has_unlogged_change() {
            files.changes.mark_attrs(ino, inode);
        }
    }
}
