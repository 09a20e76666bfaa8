//! Listing a directory: the drive's entries, overlaid with the cached ones.

use std::collections::BTreeMap;
use std::ops::Bound;

use format::item::{self, Key};
use format::{DirEntry, Ino, Malformed};
use protocol::command::Scanned;
use rustix::io::Errno;

use crate::cache::Inode;
use crate::cache::fetch::unreadable;
use crate::engine::Engine;
use crate::salvage;
use crate::state::State;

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
            let mut state = engine.state();
            let inode = state.cache.held(dir);
            if let Some(absent) = inode.absent_through.as_deref().filter(|&it| *it > after[..]) {
                after = absent.to_vec();
            }
            inode.complete
        };
        let scanned = match complete {
            true => Scanned::default(),
            false => salvage::scan(engine, Key::entries_after(dir, &after), limit.max(1)).await?,
        };
        let (entries, more_after) =
            overlay(&mut engine.state(), dir, &after, &scanned, limit).map_err(unreadable)?;
        match more_after {
            Some(last) if entries.is_empty() && limit > 0 => after = last,
            None if entries.is_empty() && !complete => {
                return salvage::check_whole(engine, dir).await.map(|()| entries);
            }
            _ => return Ok(entries),
        }
    }
}

/// Also gives the last name that the scan covered, if the drive has more.
fn overlay(
    state: &mut State,
    dir: Ino,
    after: &[u8],
    scanned: &Scanned,
    limit: usize,
) -> Result<(Vec<DirEntry>, Option<Vec<u8>>), Malformed> {
    let Inode { entries: cached, absent_through, .. } = state.cache.held(dir);
    let (mut merged, mut last) = (BTreeMap::new(), None);
    for (key, value) in &scanned.items {
        let Key::Entry(_, name) = Key::decode(key)? else { return Err(Malformed("key")) };
        last = Some(name).filter(|_| scanned.more);
        if !cached.contains_key(name) {
            merged.insert(name, item::decode_entry(value)?);
        }
    }
    let covered = cached
        .range::<[u8], _>((Bound::Excluded(after), last.map_or(Bound::Unbounded, Bound::Included)));
    merged.extend(covered.filter_map(|(name, &(target, _))| Some((&**name, target?))).take(limit));
    // A directory that is used as a queue is listed from its start after each removal.
    if after <= absent_through.as_deref().unwrap_or_default() {
        let end = match merged.first_key_value() {
            Some((&first, _)) => Bound::Excluded(first),
            None => last.map_or(Bound::Unbounded, Bound::Included),
        };
        let removed = cached.range::<[u8], _>((Bound::Excluded(after), end)).next_back();
        if let Some((name, _)) = removed.filter(|_| limit > 0) {
            *absent_through = Some(name[..].into());
        }
    }
    let entries = merged
        .into_iter()
        .take(limit)
        .map(|(name, target)| DirEntry { name: name.to_vec(), target });
    Ok((entries.collect(), last.map(<[u8]>::to_vec)))
}
