//! Listing a directory: the drive's entries, overlaid with the cached ones. On a read-only file system
//! a damaged directory gives every name that is left, and then EIO.

use format::item::{Key, KeyRange};
use format::{DirEntry, Ino};
use protocol::command::{Request, Scanned};
use rustix::io::Errno;

use super::engine::Engine;
use super::fetch::{self, unreadable};

/// Up to `limit` entries of an open directory whose names sort after `after`. None only at the end.
pub async fn list(
    engine: &Engine,
    dir: Ino,
    after: &[u8],
    limit: usize,
) -> Result<Vec<DirEntry>, Errno> {
    let mut after = after.to_vec();
    loop {
        let complete = {
            let mut stores = engine.stores();
            let names = &stores.metadata.held(dir).names;
            names.skip_absent(&mut after);
            names.is_complete()
        };
        let scanned = match complete {
            true => Scanned::default(),
            false => scan(engine, Key::entries_after(dir, &after), limit.max(1)).await?,
        };
        let (entries, more_after) = engine
            .stores()
            .metadata
            .held(dir)
            .names
            .overlay(&after, &scanned, limit)
            .map_err(unreadable)?;
        match more_after {
            Some(last) if entries.is_empty() && limit > 0 => after = last,
            None if entries.is_empty() && !complete => {
                return check_whole(engine, dir).await.map(|()| entries);
            }
            _ => return Ok(entries),
        }
    }
}

/// As [`fetch::scan`], but round damage if the file system is read-only.
async fn scan(engine: &Engine, keys: KeyRange, limit: usize) -> Result<Scanned, Errno> {
    if !engine.stores().config.read_only {
        return fetch::scan(engine, keys, limit).await;
    }
    let limit = limit.try_into().unwrap_or(u32::MAX);
    let request = Request::Salvage { from: keys.start, to: keys.end, limit };
    engine.drive.call(&request).await.map_err(unreadable)
}

/// Fails if [`scan`] may have left out names of `dir`.
async fn check_whole(engine: &Engine, dir: Ino) -> Result<(), Errno> {
    let mut keys = Key::entries_after(dir, &[]);
    while engine.stores().config.read_only {
        let Scanned { mut items, more } = fetch::scan(engine, keys.clone(), usize::MAX).await?;
        let Some((last, _)) = items.pop().filter(|_| more) else { break };
        keys.start = [&last[..], &[0]].concat();
    }
    Ok(())
}
