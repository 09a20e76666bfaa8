//! Reading a node's own copy in the terms in which two nodes compare theirs.

use format::item::ChunkIndex;
use format::{BLOCK_BYTES, Ino};
use protocol::cluster::catch_up::{Digest, Keys, List, Row};
use runtime::Errno;
use runtime::replica::Replica;

use crate::catch_up::compare::Hasher;

/// Names a piece, for a message.
pub fn describe_piece(ino: Ino, index: u64) -> String {
    format!("the piece at byte {} of inode {ino}", ChunkIndex(index).block(0).0 * BLOCK_BYTES)
}

/// The first rows among `keys`: `least` or a few more, or else all. Also says whether more may follow.
pub async fn read(
    replica: &Replica,
    list: List,
    keys: &Keys,
    least: usize,
) -> Result<(Vec<Row>, bool), Errno> {
    let mut rows: Vec<Row> = Vec::new();
    while rows.len() < least {
        let after = rows.last().map_or(&keys.after, |row| &row.0);
        let next: Vec<Row> = match list {
            List::Inodes => {
                let from =
                    after.first_chunk().map_or(0, |&key| u64::from_be_bytes(key).saturating_add(1));
                let stamps = replica.stamps(Ino(from)).await?.into_iter();
                stamps
                    .map(|(ino, stamp)| (ino.0.to_be_bytes().into(), stamp.to_le_bytes().into()))
                    .collect()
            }
            List::Entries(dir) => {
                let row = |entry: format::DirEntry| {
                    let mut value = Vec::new();
                    format::item::encode_entry(&mut value, entry.target);
                    (entry.name, value)
                };
                replica.entries(dir, after).await?.into_iter().map(row).collect()
            }
        };
        let (found, before) = (next.len(), rows.len());
        rows.extend(
            next.into_iter().take_while(|row| keys.last.as_ref().is_none_or(|last| row.0 <= *last)),
        );
        if found == 0 || rows.len() - before < found {
            return Ok((rows, false));
        }
    }
    Ok((rows, true))
}

/// The digest of all the rows among `keys`.
pub async fn digest(replica: &Replica, list: List, mut keys: Keys) -> Result<Digest, Errno> {
    let mut hasher = Hasher::new();
    loop {
        let (mut rows, more) = read(replica, list, &keys, 1).await?;
        hasher = hasher.add(&rows);
        match rows.pop().filter(|_| more) {
            Some((last, _)) => keys.after = last,
            None => return Ok(hasher.finish()),
        }
    }
}
