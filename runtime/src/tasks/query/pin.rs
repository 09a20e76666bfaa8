//! Keeping one version of a file for a query.

use std::rc::Rc;

use format::{FileBlock, Ino};
use protocol::query::Part;

use crate::ops::context::Context;
use crate::store::health::Health;
use crate::store::versions::Versions;
use crate::tasks::engine::Engine;
use crate::tasks::engine::stores::Stores;

/// One version of a file, which is kept until this is dropped or the version is lost. The file
/// itself is not kept: it can leave the cache, and be deleted.
pub struct PinnedVersion {
    engine: Rc<Engine>,
    pub ino: Ino,
    id: usize,
    pub len: u64,
}

impl Drop for PinnedVersion {
    fn drop(&mut self) {
        {
            let stores = &mut *self.engine.stores();
            stores.versions.unpin(&mut stores.space, self.id);
        }
        self.engine.nudge();
    }
}

impl PinnedVersion {
    /// The memory of a pin and its version, before any block has been replaced.
    pub const BYTES: usize = size_of::<PinnedVersion>() + Versions::VERSION_BYTES;

    /// Pins the latest version of a cached file or directory.
    pub fn latest(engine: Rc<Engine>, ino: Ino) -> PinnedVersion {
        let (id, len) = {
            let Stores { metadata, versions, .. } = &mut *engine.stores();
            versions.pin_latest(ino, metadata.held(ino).size.len)
        };
        PinnedVersion { engine, ino, id, len }
    }

    pub fn is_deleted(&self, cx: &Context<'_>) -> bool {
        cx.is_version_deleted(self.id)
    }

    /// The part of the version that starts at `from`, unless the version has been lost. It ends once it
    /// carries the bytes of `inline` blocks.
    pub fn describe(&self, path: &[u8], from: FileBlock, inline: usize) -> Option<Part> {
        let Stores { versions, metadata, pages, ledger, health, .. } = &mut *self.engine.stores();
        let inode = metadata.peek(self.ino).map(|inode| &*inode);
        // A stop has the drive delete the files that are open and have no name.
        let is_nameless =
            !versions.is_deleted(self.id) && inode.is_some_and(|inode| inode.attrs.nlink == 0);
        if is_nameless && matches!(health, Health::Stopping | Health::Stopped) {
            return None;
        }
        versions.describe(self.id, inode, (pages, ledger.checkpointed()), path, from, inline)
    }
}
