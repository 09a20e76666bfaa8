//! Filling the cache from the drive.

use std::fmt::Display;

use format::item::{self, Chunk, ChunkIndex, Key, KeyRange};
use format::xattrs::{self, Xattrs};
use format::{FileBlock, Ino, Malformed};
use protocol::command::Scanned;
use rustix::io::Errno;

use super::Inode;
use crate::data::read;
use crate::engine::Engine;
use crate::state::{Miss, State};

/// The chunks fetched at once for a file that is being gone through in order.
const READ_AHEAD: u64 = 16;

/// Logs why something could not be read, and gives the error for the client.
pub fn unreadable(error: impl Display) -> Errno {
    tracing::warn!("a read failed: {error}");
    Errno::IO
}

/// Reads the drive's tree. The answer is right for everything that is not cached, until the next
/// `await`: whatever has changed since the drive's last commit is pinned.
pub async fn scan(engine: &Engine, keys: KeyRange, limit: usize) -> Result<Scanned, Errno> {
    loop {
        let generation = engine.state().cache.generation;
        let scanned = engine.drive.scan(keys.clone(), limit).await.map_err(unreadable)?;
        if engine.state().cache.generation == generation {
            return Ok(scanned);
        }
    }
}

/// Decodes an item of a block map, less the blocks from `floor` on.
pub fn decode_chunk(
    (key, value): &(Vec<u8>, Vec<u8>),
    floor: FileBlock,
) -> Result<(ChunkIndex, Chunk), Errno> {
    let Ok(Key::Chunk(_, index)) = Key::decode(key) else {
        return Err(unreadable(Malformed("key")));
    };
    let mut chunk = Chunk::decode(value).map_err(unreadable)?;
    for (slot, pointer) in chunk.0.iter_mut().enumerate() {
        pointer.take_if(|_| index.block(slot) >= floor);
    }
    Ok((index, chunk))
}

/// Caches what an operation missed, unless another got there first or it has been deleted.
pub async fn fetch(engine: &Engine, miss: Miss) -> Result<(), Errno> {
    match miss {
        Miss::Inode(ino) => inode(engine, ino).await?,
        Miss::Entry(dir, name) => {
            let found = scan(engine, Key::Entry(dir, &name).only(), 1).await?.items.pop();
            let target = found.map(|(_, value)| item::decode_entry(&value)).transpose();
            let cache = &mut engine.state().cache;
            if cache.peek(dir).is_some_and(|dir| !dir.entries.contains_key(&name)) {
                cache.set_entry(dir, &name, target.map_err(unreadable)?);
            }
        }
        Miss::Chunk(ino, index) => chunks(engine, ino, index).await?,
        Miss::Xattrs(ino) => {
            let parts = scan(engine, Key::xattrs_of(ino), xattrs::PARTS.into()).await?.items;
            let bytes: Vec<u8> = parts.into_iter().flat_map(|(_, part)| part).collect();
            let cache = &mut engine.state().cache;
            if cache.peek(ino).is_some_and(|inode| inode.xattrs.is_none()) {
                cache.set_xattrs(ino, Xattrs::decode(&bytes).map_err(unreadable)?.bytes());
            }
        }
        Miss::Pages(ino, blocks) => read::load_pages(engine, ino, blocks).await?,
    }
    Ok(())
}

async fn inode(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    engine.state().cache.fetching.entry(ino).or_default().0 += 1;
    let scanned = scan(engine, Key::Inode(ino).only(), 1).await;
    let cache = &mut engine.state().cache;
    let (others, deleted) = cache.fetching.remove(&ino).expect("this fetch is counted");
    cache.fetching.extend((others > 1).then_some((ino, (others - 1, deleted))));
    if !deleted && cache.peek(ino).is_none() {
        let missing = || unreadable(format!("inode {ino} has a name but does not exist"));
        let (_, value) = scanned?.items.pop().ok_or_else(missing)?;
        let (attrs, size) = item::decode_inode(&value).map_err(unreadable)?;
        cache.insert(ino, Inode::new(attrs, size, true));
    }
    Ok(())
}

async fn chunks(engine: &Engine, ino: Ino, first: ChunkIndex) -> Result<(), Errno> {
    let before = ChunkIndex(first.0.wrapping_sub(1));
    let in_order =
        engine.state().cache.peek(ino).is_some_and(|inode| inode.chunks.contains(before));
    let count = if in_order { READ_AHEAD } else { 1 };
    let keys = Key::chunks(ino, first..ChunkIndex(first.0 + count));
    let scanned = scan(engine, keys, count as usize).await?;

    let State { cache, ledger, .. } = &mut *engine.state();
    let Some(floor) = cache.peek(ino).map(|inode| inode.floor(ledger.checkpointed())) else {
        return Ok(());
    };
    let found = scanned.items.iter().map(|item| decode_chunk(item, floor));
    // If the drive has no item for the chunk that was missed, that is all holes.
    for chunk in found.chain([Ok((first, Chunk::default()))]) {
        let (index, chunk) = chunk?;
        if !cache.held(ino).chunks.contains(index) {
            cache.insert_chunk(ino, index, chunk);
        }
    }
    Ok(())
}
