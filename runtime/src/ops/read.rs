//! Reading what is in memory, and listing what the device has to supply.

use format::item::ChunkIndex;
use format::{BLOCK, Ino, Pointer};

use super::context::Context;
use super::files::Files;
use crate::store::pages::{Span, spans};
use crate::store::stall::{Miss, Step};

/// Fills in the holes and what is in pages. Gives the length of the read, the rest of which is
/// `wanted`.
pub fn from_memory(
    files: &mut Files<'_>,
    cx: &mut Context<'_>,
    ino: Ino,
    offset: u64,
    into: &mut [u8],
    wanted: &mut Vec<(Span, Pointer)>,
) -> Step<usize> {
    let available = files.metadata.inode(ino, cx.lease())?.size.len.saturating_sub(offset);
    let len = available.min(into.len() as u64) as usize;
    wanted.clear();
    for span in spans(offset, len) {
        let (index, slot) = ChunkIndex::of(span.block);
        if span.at == 0 || slot == 0 {
            files.metadata.use_chunk(ino, index, cx.lease())?;
        }
        let (mapping, part) = (
            files.metadata.held(ino).blocks.mapping(index),
            &mut into[span.at..][..span.within.len()],
        );
        if mapping.is_resident(slot) {
            part.copy_from_slice(&files.pages.get(ino, span.block).bytes[span.within]);
        } else if let Some(pointer) = mapping.pointer(slot) {
            wanted.push((span, pointer));
        } else {
            part.fill(0);
        }
    }
    // One who asks for less than a block will be back for more of it.
    if into.len() < BLOCK && !wanted.is_empty() {
        return Err(
            Miss::Pages(ino, [0, 1].map(|n| wanted.get(n).map(|(span, _)| span.block))).into()
        );
    }
    Ok(len)
}
