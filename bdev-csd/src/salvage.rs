//! Reading what is left of a range of keys, round the damaged pages in it.

use format::item::KeyRange;
use protocol::command::Scanned;

use crate::tree::Walk;
use crate::volume::Volume;

/// The first `limit` items of `keys` that can be read. No update may run meanwhile.
pub async fn scan(volume: &Volume, keys: &KeyRange, limit: usize) -> Scanned {
    let root = volume.superblock().root;
    let mut walk = Walk::new(&volume.media, volume.layout.metadata, root).from(&keys.start);
    let mut scanned = Scanned::default();
    while let Some(visit) = walk.next().await.filter(|visit| visit.keys.start < keys.end) {
        let Some(leaf) = visit.page.ok().filter(|page| page.level() == 0) else { continue };
        for (key, value) in
            leaf.entries().filter(|(key, _)| (&keys.start[..]..&keys.end[..]).contains(key))
        {
            if scanned.items.len() == limit {
                return Scanned { more: true, ..scanned };
            }
            scanned.items.push((key.to_vec(), value.to_vec()));
        }
    }
    scanned
}
