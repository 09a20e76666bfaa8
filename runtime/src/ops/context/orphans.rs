//! The end of a file's use. An inode that loses its last name while it is open, or known to the
//! kernel, is deleted when that ends. After a crash the drive deletes it.

use format::{FileBlock, Ino};
use protocol::cluster::Change;

use super::Context;
use super::admission::Need;
use crate::ops::files::Files;
use crate::store::cost::Cost;
use crate::store::space::Growth;
use crate::store::stall::Step;

impl Context<'_> {
    /// Whether a cached inode is to outlast its last name.
    pub fn is_in_use(&self, files: &mut Files<'_>, ino: Ino) -> bool {
        files.metadata.held(ino).opens() > 0 || self.around.kernel.knows(ino)
    }

    /// Deletes a cached inode. The deletion has been admitted.
    pub fn delete(&mut self, files: &mut Files<'_>, ino: Ino) {
        if let Some(node) = &mut self.around.replication {
            self.around.versions.seal(files.space, ino);
            node.note_deleted(ino);
        }
        self.preserve_deleted(files, ino);
        let mut inode = files.metadata.remove(ino);
        assert_eq!(inode.opens(), 0, "an open file is never deleted");
        files.pages.discard_from(ino, &mut inode.blocks, FileBlock(0));
        self.around.coherence.forget(ino);
        files.space.refund(inode.size.stored);
        files.changes.mark_deleted(ino, &inode);
    }

    /// Deletes the next inode that has neither a name nor a use.
    pub fn delete_doomed(&mut self, files: &mut Files<'_>) -> Step<()> {
        self.admit(files, Need { cost: Cost::DELETE, growth: Growth::Frees, ..Need::default() })?;
        if let Some(ino) = files.changes.pop_doomed() {
            self.delete(files, ino);
        }
        Ok(())
    }

    /// Follows the end of a use of an inode, and deletes it if it has neither name nor use left. This
    /// cannot wait, so a deletion that has to is left for later.
    pub fn release(&mut self, files: &mut Files<'_>, ino: Ino) {
        let is_nameless = files.metadata.peek(ino).is_some_and(|inode| inode.attrs.nlink == 0);
        if is_nameless && !self.is_in_use(files, ino) {
            files.changes.doom(ino);
            let _ = self.delete_doomed(files);
        }
    }

    /// Ends a use that kept an inode open and was no descriptor.
    pub fn unpin(&mut self, files: &mut Files<'_>, ino: Ino) {
        files.metadata.held(ino).close();
        self.release(files, ino);
    }

    /// Counts a descriptor as closed. The last one seals a file that has changed.
    pub fn close(&mut self, files: &mut Files<'_>, ino: Ino) {
        // The last descriptor here need not be the last in a cluster.
        let is_last = files.metadata.held(ino).opens() == 1 && self.may_change(ino);
        if is_last && self.around.versions.is_rewritten(ino) {
            self.seal_everywhere(files, ino);
        }
        self.unpin(files, ino);
    }

    /// Makes a file's present state its latest version, on every node.
    pub(super) fn seal_everywhere(&mut self, files: &mut Files<'_>, ino: Ino) {
        if let Some(node) = &mut self.around.replication {
            node.outbox().push_alone(Change::Seal(ino));
        }
        self.seal_here(files, ino);
    }

    /// Does that on this node, and lets go of the file if it was held for another node's rewrite.
    pub fn seal_here(&mut self, files: &mut Files<'_>, ino: Ino) {
        self.around.versions.seal(files.space, ino);
        if self.around.replication.as_mut().is_some_and(|node| node.end_rewrite(ino)) {
            self.unpin(files, ino);
        }
    }
}
