//! Keeping an inode in the cache while a node works on it for another.

use format::item::Key;
use format::{Ino, Kind};
use rustix::io::Errno;

use crate::ops::context::Role;
use crate::store::inode::Inode;
use crate::tasks::engine::Engine;
use crate::tasks::fetch;
use crate::tasks::run::run;

/// Keeps an inode cached.
pub struct PinnedInode<'a> {
    engine: &'a Engine,
    pub ino: Ino,
}

impl PinnedInode<'_> {
    pub async fn existing(engine: &Engine, ino: Ino) -> Result<PinnedInode<'_>, Errno> {
        run(engine, Role::Runtime, |files, cx| {
            files.metadata.inode(ino, cx.lease()).map(Inode::open)
        })
        .await?;
        Ok(PinnedInode { engine, ino })
    }

    /// Gives `None` unless the inode exists, has a name and is of that kind. There is a watch, which
    /// began before the last checkpoint.
    pub async fn named(
        engine: &Engine,
        ino: Ino,
        kind: Option<Kind>,
    ) -> Result<Option<PinnedInode<'_>>, Errno> {
        let is_cached = || engine.stores().metadata.peek(ino).is_some();
        if !is_cached()
            && fetch::scan(engine, Key::Inode(ino).only(), 1).await?.items.is_empty()
            && !is_cached()
        {
            return Ok(None);
        }
        let held = run(engine, Role::Runtime, |files, cx| {
            if cx.is_gone(ino) {
                return Ok(false);
            }
            let inode = files.metadata.inode(ino, cx.lease())?;
            let wanted = inode.attrs.nlink > 0 && kind.is_none_or(|kind| kind == inode.attrs.kind);
            if wanted {
                inode.open();
            }
            Ok(wanted)
        });
        match held.await {
            Err(_) if engine.at_once(|_, cx| cx.is_gone(ino)) => Ok(None),
            held => Ok(held?.then(|| PinnedInode { engine, ino })),
        }
    }
}

impl Drop for PinnedInode<'_> {
    fn drop(&mut self) {
        self.engine.at_once(|files, cx| cx.unpin(files, self.ino));
    }
}
