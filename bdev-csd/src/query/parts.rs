//! Files as the runtime describes them: the tree's block maps, with patches laid over them.

use std::collections::BTreeMap;
use std::rc::Rc;

use format::item::{Chunk, ChunkIndex, Key};
use format::transaction::Ring;
use format::{BLOCK, BLOCK_BYTES, FileBlock, Ino, Layout, MAX_FILE_SIZE, MAX_NAME, MAX_PATH};
use protocol::query::{PART_BLOCKS, Part, Patch};

use super::batch::Origin;
use super::layouts::{File, Layouts, Piece, Role, Source};
use super::plan::Plan;
use super::walk::Pick;
use crate::error::{Error, Result};
use crate::tree::Next;
use crate::volume::Volume;

/// The file that the last part left unfinished: its inode, its length and its next block.
pub type Unfinished = Option<(Ino, u64, FileBlock)>;

pub struct Resolved {
    pub pick: Pick,
    pub origin: Origin,
}

/// Refuses parts that do not follow on, are too long, or point anywhere but at file data.
pub fn check(layout: &Layout, parts: &[Part], unfinished: Unfinished) -> Result<()> {
    let is_data = |patch: &Patch| match patch {
        Patch::Hole => true,
        Patch::Bytes(bytes) => (1..=BLOCK).contains(&bytes.len()),
        Patch::Stored(pointer) => layout.holds_data(pointer.extent()),
    };
    let is_sound = |(position, part): (usize, &Part)| {
        let follows = match unfinished.filter(|_| position == 0) {
            Some(unfinished) => unfinished == (part.ino, part.len, part.from),
            None => part.from == FileBlock(0),
        };
        let end = FileBlock::past(part.len);
        let is_patch = |(block, patch): &_| (part.from..part.to).contains(block) && is_data(patch);
        follows
            && part.ino < Ino::END
            && part.len <= MAX_FILE_SIZE
            && part.path.len() <= MAX_PATH + MAX_NAME
            && (part.to == end
                || position + 1 == parts.len() && part.from < part.to && part.to < end)
            && part.patches.is_sorted_by(|a, b| a.0 < b.0)
            && part.patches.iter().all(is_patch)
    };
    let blocks = || parts.iter().map(|part| u128::from((part.to.0 - part.from.0).max(1))).sum();
    let fits = || match parts {
        [] => false,
        [only] => only.patches.len() as u64 <= PART_BLOCKS,
        _ => u128::from(PART_BLOCKS) >= blocks(),
    };
    let valid = parts.iter().enumerate().all(is_sound) && fits();
    if valid { Ok(()) } else { Err(Error::Request("the parts of a query are out of bounds")) }
}

/// Finds the pieces of checked `parts`, or of as much of their front as a query has buffers for. With
/// `skip_first`, the first one's file ends unread. Gives `None` if the tree has passed `horizon`.
pub async fn resolve(
    volume: &Volume,
    horizon: [u64; 2],
    parts: &[Part],
    skip_first: bool,
) -> Option<Resolved> {
    let (mut layouts, mut reached) = (Layouts::default(), FileBlock(0));
    for (position, part) in parts.iter().enumerate() {
        let (start, mut role) = (layouts.pieces.len() as u32, Role::Scan);
        reached = FileBlock::past(part.len);
        if position > 0 || !skip_first {
            match add_pieces(volume, part, &mut layouts).await {
                Ok(to) => reached = to,
                Err(_) => role = Role::Refer,
            }
        }
        let (name, pieces) = (layouts.keep(&part.path), start..layouts.pieces.len() as u32);
        layouts.files.push(File { ino: part.ino, len: part.len, name, pieces, access: 0, role });
    }
    let superblock = volume.superblock();
    let usable =
        Ring::ALL.iter().all(|&ring| superblock.cursor(ring).index <= horizon[ring as usize]);
    let start = parts[0].from.0 * BLOCK_BYTES;
    let mut end = parts.last()?.len.min(reached.0 * BLOCK_BYTES);
    let plan = loop {
        let plan = Plan::new(&layouts, 0..layouts.files.len());
        if plan.fits() {
            break plan;
        }
        end = shorten(&mut layouts);
    };
    let pick = Pick { plan, layouts: Rc::new(layouts), prefix: Rc::default(), _listing: None };
    usable.then_some(Resolved { pick, origin: Origin::Runtime { start, end } })
}

/// Drops the last quarter of many pieces, and gives the offset at which the last file now stops.
fn shorten(Layouts { files, pieces, .. }: &mut Layouts) -> u64 {
    let kept = pieces.len() as u32 * 3 / 4;
    let first_dropped = pieces[kept as usize].block;
    pieces.truncate(kept as usize);
    files.retain(|file| file.pieces.start < kept);
    let last = files.last_mut().expect("a piece is left");
    if last.pieces.end == kept {
        return last.len;
    }
    last.pieces.end = kept;
    first_dropped.0 * BLOCK_BYTES
}

/// Adds the pieces of the front of `part`, and gives the block that they reach.
async fn add_pieces(volume: &Volume, part: &Part, layouts: &mut Layouts) -> Result<FileBlock> {
    let (mut sources, mut reached) = (BTreeMap::new(), part.to);
    let wanted = part.from..part.to.min(part.floor);
    let visit = |key: &[u8], value: &[u8]| {
        let index = match Key::decode(key)? {
            Key::Chunk(ino, index) if ino == part.ino && index.block(0) < wanted.end => index,
            _ => return Ok(Next::Stop),
        };
        for (slot, pointer) in Chunk::decode(value)?.pointers() {
            let block = index.block(slot);
            if wanted.contains(&block) {
                if sources.len() as u64 == PART_BLOCKS {
                    reached = block;
                    return Ok(Next::Stop);
                }
                sources.insert(block, Source::Stored(pointer));
            }
        }
        Ok(Next::Item)
    };
    let is_all_patched = part.patches.len() as u64 == part.to.0 - part.from.0;
    if !wanted.is_empty() && !is_all_patched {
        volume.sweep(Key::Chunk(part.ino, ChunkIndex::of(part.from).0).encode(), visit).await?;
    }
    for (block, patch) in part.patches.iter().filter(|(block, _)| *block < reached) {
        match patch {
            Patch::Hole => sources.remove(block),
            Patch::Stored(pointer) => sources.insert(*block, Source::Stored(*pointer)),
            Patch::Bytes(bytes) => {
                sources.insert(*block, Source::Sent(layouts.keep(bytes).start, bytes.len() as u16))
            }
        };
    }
    layouts.pieces.extend(sources.into_iter().map(|(block, source)| Piece { block, source }));
    Ok(reached)
}
