//! Verifying a file system that is being served, a step at a time.
//!
//! A step reads from the media and not from any cache. The runtime lets no update run beside it, so
//! nothing that the committed tree refers to is overwritten, and a wrong checksum means damage.

use std::collections::BTreeMap;
use std::time::Duration;

use bdev::ReadFault;
use format::item::{Chunk, Key};
use format::{DeviceBlock, FileBlock, Ino, Malformed, Superblock};
use protocol::command::Piece;
use protocol::scrub::{Damage, Scrubbed};

use crate::fsck::{damaged_pieces, inodes_in};
use crate::tree::{Page, Walk};
use crate::volume::{Volume, read_space_map};

/// A step ends at the leaf that brings it to any of these, so a checkpoint never waits long, even
/// for media that take their time to fail.
const STEP_BYTES: u64 = 4 << 20;
const STEP_PAGES: u64 = 64;
const STEP_TIME: Duration = Duration::from_millis(20);

pub async fn step(volume: &Volume, from: &[u8]) -> Scrubbed {
    let (media, mut done) = (&*volume.media, Scrubbed::default());
    if from.is_empty() {
        done.damage = fixed_structures(volume).await;
    }
    let mut walk = Walk::new(media, volume.layout.metadata, volume.superblock().root).from(from);
    let deadline = media.reactor.now() + STEP_TIME;
    while let Some(visit) = walk.next().await {
        let mut pieces = Vec::new();
        let sound = match &visit.page {
            Ok(page) if page.level() > 0 => continue,
            Ok(page) => gather(volume, page, from, &mut pieces).is_ok(),
            Err(_) => false,
        };
        if !sound {
            done.damage.push(Damage::Page(visit.at.page, inodes_in(&visit.keys)));
        }
        done.pages += 1;
        done.data_bytes += pieces.iter().map(|piece| piece.pointer.footprint()).sum::<u64>();
        done.damage.extend(by_file(damaged_pieces(media, pieces).await));
        if done.pages == STEP_PAGES
            || done.data_bytes >= STEP_BYTES
            || media.reactor.now() > deadline
        {
            done.next = Some(visit.keys.end).filter(|_| !walk.is_done());
            break;
        }
        media.reactor.breathe().await;
    }
    done
}

fn by_file(damaged: Vec<Piece>) -> impl Iterator<Item = Damage> {
    let mut files = BTreeMap::<Ino, (FileBlock, u64)>::new();
    for Piece { ino, block, .. } in damaged {
        let (first, count) = files.entry(ino).or_insert((block, 0));
        (*first, *count) = (block.min(*first), *count + 1);
    }
    files.into_iter().map(|(ino, (first, count))| Damage::Data(ino, first, count))
}

fn gather(
    volume: &Volume,
    leaf: &Page,
    from: &[u8],
    pieces: &mut Vec<Piece>,
) -> Result<(), Malformed> {
    for (key, value) in leaf.entries().filter(|(key, _)| *key >= from) {
        let Key::Chunk(ino, index) = Key::decode(key)? else { continue };
        for (slot, pointer) in Chunk::decode(value)?.pointers() {
            volume.layout.segment_of(pointer).ok_or(Malformed("pointer"))?;
            pieces.push(Piece { ino, block: index.block(slot), pointer });
        }
    }
    Ok(())
}

async fn fixed_structures(volume: &Volume) -> Vec<Damage> {
    let (media, committed, mut damage) = (&volume.media, volume.superblock(), Vec::new());
    for copy in 0..2 {
        let read = async || {
            let block = media.read_block(DeviceBlock(copy.into())).await?;
            (Superblock::decode(&block) == Ok(committed)).then_some(()).ok_or(ReadFault::Corrupt)
        };
        if media.retrier.run(read).await.is_err() {
            damage.push(Damage::Superblock(copy));
        }
    }
    if read_space_map(media, &committed).await.is_none() {
        damage.push(Damage::SpaceMap);
    }
    damage
}
