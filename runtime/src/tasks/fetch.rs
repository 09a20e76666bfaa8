//! Filling the cache from the drive.

use std::fmt::Display;

use bdev::ReadFault;
use format::item::{self, Chunk, ChunkIndex, Key, KeyRange};
use format::xattrs::{self, Xattrs};
use format::{FileBlock, Ino, Malformed};
use protocol::command::Scanned;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::readers::verify;
use super::engine::stores::Stores;
use crate::store::stall::Miss;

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
        let generation = engine.stores().metadata.generation();
        let scanned = engine.drive.scan(keys.clone(), limit).await.map_err(unreadable)?;
        if engine.stores().metadata.generation() == generation {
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
            let metadata = &mut engine.stores().metadata;
            if metadata.peek(dir).is_some_and(|dir| dir.names.cached(&name).is_none()) {
                metadata.set_entry(dir, &name, target.map_err(unreadable)?);
            }
        }
        Miss::Chunk(ino, index) => chunks(engine, ino, index).await?,
        Miss::Xattrs(ino) => {
            let parts = scan(engine, Key::xattrs_of(ino), xattrs::PARTS.into()).await?.items;
            let bytes: Vec<u8> = parts.into_iter().flat_map(|(_, part)| part).collect();
            let metadata = &mut engine.stores().metadata;
            if metadata.peek(ino).is_some_and(|inode| inode.xattrs().is_none()) {
                metadata.set_xattrs(ino, Xattrs::decode(&bytes).map_err(unreadable)?.bytes());
            }
        }
        Miss::Pages(ino, blocks) => load_pages(engine, ino, blocks).await?,
    }
    Ok(())
}

async fn inode(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    engine.stores().metadata.begin_fetch(ino);
    let scanned = scan(engine, Key::Inode(ino).only(), 1).await;
    let metadata = &mut engine.stores().metadata;
    if metadata.end_fetch(ino) {
        let missing = || unreadable(format!("inode {ino} has a name but does not exist"));
        let (_, value) = scanned?.items.pop().ok_or_else(missing)?;
        let (attrs, size) = item::decode_inode(&value).map_err(unreadable)?;
        metadata.insert_fetched(ino, attrs, size);
    }
    Ok(())
}

async fn chunks(engine: &Engine, ino: Ino, first: ChunkIndex) -> Result<(), Errno> {
    let before = ChunkIndex(first.0.wrapping_sub(1));
    let in_order =
        engine.stores().metadata.peek(ino).is_some_and(|inode| inode.blocks.contains(before));
    let count = if in_order { READ_AHEAD } else { 1 };
    let keys = Key::chunks(ino, first..ChunkIndex(first.0 + count));
    let scanned = scan(engine, keys, count as usize).await?;

    let Stores { metadata, ledger, .. } = &mut *engine.stores();
    let Some(floor) = metadata.peek(ino).map(|inode| inode.blocks.floor(ledger.checkpointed()))
    else {
        return Ok(());
    };
    let found = scanned.items.iter().map(|item| decode_chunk(item, floor));
    // If the drive has no item for the chunk that was missed, that is all holes.
    for chunk in found.chain([Ok((first, Chunk::default()))]) {
        let (index, chunk) = chunk?;
        if !metadata.held(ino).blocks.contains(index) {
            metadata.insert_chunk(ino, index, chunk);
        }
    }
    Ok(())
}

/// Logs a block that stays unreadable, and gives the error for the client.
pub fn give_up(ino: Ino, block: FileBlock, fault: ReadFault) -> Errno {
    match fault {
        ReadFault::Failed(_) => unreadable(format!("block {block} of inode {ino} {fault}")),
        ReadFault::Corrupt => {
            unreadable(format!("block {block} of inode {ino} fails its checksum"))
        }
    }
}

/// Brings blocks into pages: both at once, so that neither is pushed out while the other loads.
async fn load_pages(
    engine: &Engine,
    ino: Ino,
    blocks: [Option<FileBlock>; 2],
) -> Result<(), Errno> {
    let unloaded = |block: FileBlock| {
        let ((index, slot), mut stores) = (ChunkIndex::of(block), engine.stores());
        let mapping = stores.metadata.peek(ino)?.blocks.get(index)?;
        mapping.pointer(slot).filter(|_| !mapping.is_resident(slot))
    };
    let wanted: Vec<_> =
        blocks.into_iter().flatten().filter_map(|block| Some((block, unloaded(block)?))).collect();
    engine
        .readers
        .during(wanted.len(), async {
            let reads: Vec<_> =
                wanted.iter().map(|&(_, pointer)| engine.readers.bounce(pointer)).collect();
            // Every read is awaited, so that none outlives its pointer.
            let mut pieces = Vec::new();
            for (&(_, pointer), read) in wanted.iter().zip(reads) {
                pieces.push(match verify(pointer, read.await) {
                    Err(fault) => Box::pin(engine.readers.reread(pointer, Some(fault))).await,
                    piece => piece,
                });
            }
            for (&(block, pointer), piece) in wanted.iter().zip(pieces) {
                if unloaded(block) == Some(pointer) {
                    let piece = piece.map_err(|fault| give_up(ino, block, fault))?;
                    let Stores { pages, metadata, .. } = &mut *engine.stores();
                    pages.insert_clean(metadata, ino, block, &piece);
                }
            }
            Ok(())
        })
        .await
}
