//! Granting leases to clients, and ending them before a change.

use format::Ino;
use format::write_log::CREDIT_BLOCKS;
use protocol::cluster::Want;
use protocol::queue::Grant;

use super::{Context, Role};
use crate::ops::files::Files;
use crate::ops::permission::without_privileges;
use crate::store::coherence::Planned;
use crate::store::health::Health;
use crate::store::stall::{LeaseSlot, Shortage, Step};

impl Context<'_> {
    /// Comes before anybody but an exclusive holder changes a cached file's data or attributes.
    pub fn prepare_change(&mut self, files: &mut Files<'_>, ino: Ino) -> Step<()> {
        self.claim(&[ino])?;
        self.recall_leases(files, ino)?;
        if self.role != Role::Kernel {
            self.around.kernel.attrs_change(ino);
        }
        Ok(())
    }

    /// Ends the leases on a cached file, and whatever clients have cached of its attributes.
    pub fn recall_leases(&mut self, files: &mut Files<'_>, ino: Ino) -> Step<()> {
        self.take_all_syncs(files);
        let now = self.now();
        self.around.coherence.revoke_for_change(ino, now)
    }

    /// Stalls until recovery would take none of a file's bytes from a client's log. A client can
    /// rewrite its log, so a program's bytes must have left there before the program gets
    /// privileges.
    pub fn prepare_privileges(&mut self, ino: Ino) -> Step<()> {
        if self.around.rounds.has_finished(self.around.coherence.queued_until(ino)) {
            return Ok(());
        }
        self.around.rounds.want_one();
        Err(Shortage::Passing.into())
    }

    /// The client whose queued writes the runtime's view of `ino` may lack.
    pub fn writer(&self, ino: Ino) -> Option<usize> {
        self.around.coherence.writer(ino)
    }

    /// Counts a write that a caller has waited for, since it could not queue it.
    pub fn count_blocking_write(&mut self) {
        self.around.coherence.count_blocking_write();
    }

    /// Gives `client` a lease on an open file, unless it is contended or space is short.
    pub fn grant(
        &mut self,
        files: &mut Files<'_>,
        client: usize,
        ino: Ino,
        exclusive: bool,
    ) -> Step<Option<Grant>> {
        match exclusive {
            true => self.claim(&[ino])?,
            false => drop(files.metadata.inode(ino, self.lease)?),
        }
        self.take_all_syncs(files);
        let inode = files.metadata.held(ino);
        // Recovery cannot tell who queued a write, so a write that may cost a set-id bit is never
        // queued.
        let privileged = exclusive && without_privileges(inode.attrs.mode) != inode.attrs.mode;
        if *self.around.health != Health::Running
            || privileged
            || inode.is_truncating()
            || self.around.kernel.caches(ino)
        {
            return Ok(None);
        }
        let now = self.now();
        let Some(Planned { lease, replaces }) = self.around.coherence.plan(client, ino, now)?
        else {
            return Ok(None);
        };
        if exclusive && !self.may_queue(files, client) {
            return Ok(None);
        }

        for holder in replaces.into_iter().flatten() {
            self.end_lease(files, holder);
        }
        let inode = files.metadata.held(ino);
        if exclusive {
            self.around.kernel.attrs_change(ino);
            self.around.coherence.clear_for_writer(ino);
            inode.open();
            let row = self.around.coherence.client(client).row();
            if let Some((redo, row)) = self.around.redo.as_mut().zip(row) {
                redo.begin_lease(row, lease, ino);
            }
        }
        self.around.coherence.grant(client, lease, ino, exclusive);
        Ok(Some(Grant { lease, len: inode.size.len }))
    }

    /// Whether there is room to promise to `client`, and a row for it if logs are persistent.
    fn may_queue(&mut self, files: &Files<'_>, client: usize) -> bool {
        let new_writer = !self.around.coherence.client(client).is_writer();
        // Twice the credit, so that the first write does not end the lease again.
        if !self.can_promise(files, (1 + u64::from(new_writer)) * CREDIT_BLOCKS) {
            return false;
        }
        let attached = self.around.coherence.client(client);
        let Some(redo) = &mut self.around.redo else { return true };
        if attached.row().is_none()
            && let Some(id) = attached.port().log_id()
            && let Some((row, salt)) =
                redo.add_row(id, attached.port().log_capacity(), attached.applied())
        {
            attached.set_row(row, salt);
        }
        attached.row().is_some()
    }

    /// Ends the lease `recalled`, whose queued writes have been drained, if it is still in its slot.
    pub fn end_recalled(
        &mut self,
        files: &mut Files<'_>,
        holder: LeaseSlot,
        recalled: (bool, u32, u64),
    ) -> Step<()> {
        if self.around.coherence.lease_in(holder) == Some(recalled) {
            // The drain does not wait for the last entry of a log that has been given up on.
            let attached = self.around.coherence.client(holder.0);
            if attached.violation().is_some() && attached.is_busy() {
                return Err(Shortage::Passing.into());
            }
            self.end_lease(files, holder);
        }
        Ok(())
    }

    /// Empties a slot. If its lease is exclusive, its queued writes have been applied or never will be.
    fn end_lease(&mut self, files: &mut Files<'_>, holder @ (client, slot): LeaseSlot) {
        let Some(ino) = self.around.coherence.end(holder) else { return };
        let row = self.around.coherence.client(client).row();
        if let Some((redo, row)) = self.around.redo.as_mut().zip(row) {
            redo.end_lease(row, slot);
        }
        self.close(files, ino);
    }

    /// Lets another node have the lease that it wants, once clients have let go. Says whether this
    /// node held it.
    pub fn give_up(&mut self, files: &mut Files<'_>, Want { ino, write }: Want) -> Step<bool> {
        if let Some(inode) = files.metadata.peek(ino) {
            inode.await_truncation()?;
            if write || self.writer(ino).is_some() {
                self.recall_leases(files, ino)?;
            }
        }
        if write {
            files.metadata.set_foreign(ino, true);
        }
        Ok(self.around.replication.as_mut().is_some_and(|node| node.disown(ino)))
    }
}
