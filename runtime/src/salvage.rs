//! Listing a damaged directory of a read-only file system: every name that is left, and then EIO.

use format::Ino;
use format::item::{Key, KeyRange};
use protocol::command::{Request, Scanned};
use rustix::io::Errno;

use crate::cache::fetch::{self, unreadable};
use crate::engine::Engine;

/// As [`fetch::scan`], but round damage if the file system is read-only.
pub async fn scan(engine: &Engine, keys: KeyRange, limit: usize) -> Result<Scanned, Errno> {
    if !engine.state().config.read_only {
        return fetch::scan(engine, keys, limit).await;
    }
    let limit = limit.try_into().unwrap_or(u32::MAX);
    let request = Request::Salvage { from: keys.start, to: keys.end, limit };
    engine.drive.call(&request).await.map_err(unreadable)
}

/// Fails if [`scan`] may have left out names of `dir`.
pub async fn check_whole(engine: &Engine, dir: Ino) -> Result<(), Errno> {
    let mut keys = Key::entries_after(dir, &[]);
    while engine.state().config.read_only {
        let Scanned { mut items, more } = fetch::scan(engine, keys.clone(), usize::MAX).await?;
        let Some((last, _)) = items.pop().filter(|_| more) else { break };
        keys.start = [&last[..], &[0]].concat();
    }
    Ok(())
}
