//! Keeping the versions that queries see. A change first has them keep what it replaces. A close or
//! an `fsync` *seals* a file, which makes a new version at the very place among the queued writes
//! where it came.

use std::ops::Range;

use format::Ino;
use format::cluster::Run;

use super::Context;
use crate::ops::files::Files;
use crate::ops::outcome::Origin;
use crate::store::space::Space;
use crate::store::versions::{Current, Versions};

impl Context<'_> {
    /// Runs one of the version store's steps on a cached file as it is now.
    #[inline]
    fn preserve(
        &mut self,
        files: &mut Files<'_>,
        ino: Ino,
        step: impl FnOnce(&mut Versions, &mut Space, Current<'_>),
    ) {
        let checkpointed = self.checkpointed();
        let file =
            Current { ino, inode: files.metadata.held(ino), pages: files.pages, checkpointed };
        step(self.around.versions, files.space, file);
    }

    /// Comes before `bytes` of a file are replaced, when their chunks are cached.
    pub fn preserve_bytes(
        &mut self,
        files: &mut Files<'_>,
        ino: Ino,
        bytes: Range<u64>,
        origin: Origin<'_>,
    ) {
        // If the file is sealed in the same step, no query can come to want the state before the write,
        // unless other nodes have to hear of the seal.
        let is_needless = matches!(origin, Origin::Queued(queued) if self.around.coherence.client(queued.client).seals_next(ino, queued.entry.end()))
            && self.around.replication.is_none()
            && !self.around.versions.has_any(ino);
        if !is_needless {
            self.preserve(files, ino, |versions, space, file| {
                versions.before_write(space, file, bytes)
            });
        }
    }

    /// Comes before a file's length becomes `len`.
    pub fn preserve_length(&mut self, files: &mut Files<'_>, ino: Ino, len: u64) {
        self.preserve(files, ino, |versions, space, file| versions.before_resize(space, file, len));
    }

    /// Comes before an inode is deleted.
    pub(super) fn preserve_deleted(&mut self, files: &mut Files<'_>, ino: Ino) {
        self.preserve(files, ino, |versions, space, file| versions.before_delete(space, file));
    }

    /// Comes when more users may be able to read a file. They must not see what it held before.
    pub fn withhold_version(&mut self, files: &mut Files<'_>, ino: Ino) {
        self.around.versions.withhold(files.space, ino);
    }

    /// Whether the file of the pinned version `id` has been deleted.
    pub fn is_version_deleted(&self, id: usize) -> bool {
        self.around.versions.is_deleted(id)
    }

    /// Holds a file open for the sake of its old version, while the node `writer` is rewriting it.
    pub fn hold_for_rewrite(&mut self, files: &mut Files<'_>, ino: Ino, writer: Run) {
        let Some(node) = &mut self.around.replication else { return };
        if self.around.versions.is_rewritten(ino) && node.begin_rewrite(ino, writer) {
            files.metadata.held(ino).open();
        }
    }
}
