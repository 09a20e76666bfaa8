//! Taking the changes as the records of a transaction.

use format::record::{Blank, BlocksWriter, Record};
use format::transaction::{HEADER_LEN, Ring};
use format::xattrs::Xattrs;
use format::{BLOCK_BYTES, FileBlock, Heat, Ino, Kind, Pointer, Seq};

use super::{Changes, Names, Taken, Unfinished};
use crate::store::block_map::slots;
use crate::store::cost::Cost;
use crate::store::inode::Inode;
use crate::store::ledger::Debt;
use crate::store::metadata::Metadata;
use crate::store::pages::Pages;

/// The records of a transaction that has no place yet. It is used again for its capacity.
#[derive(Default)]
pub struct Draft {
    /// Room for the header, and then the records.
    pub bytes: Vec<u8>,
    /// The blocks whose data goes in the transaction.
    pub carried: Vec<Carried>,
}

/// A block whose record still has a blank for its pointer.
pub struct Carried {
    pub ino: Ino,
    pub block: FileBlock,
    pub len: usize,
    pub blank: Blank,
}

impl Changes {
    /// Writes the namespace's changes and those of `files` into `draft`, for the transaction of `ring`
    /// that comes just before `until`. Gives what a checkpoint of it will need.
    pub fn take(
        &mut self,
        metadata: &mut Metadata,
        pages: &Pages,
        ring: Ring,
        files: &[Ino],
        until: Seq,
        draft: &mut Draft,
    ) -> Debt {
        debug_assert!(draft.carried.is_empty(), "the last draft has been laid out");
        draft.bytes.clear();
        draft.bytes.resize(HEADER_LEN, 0);
        let mut names = std::mem::take(&mut self.names);
        let mut unfinished = Unfinished { cost: names.cost, ..Unfinished::default() };
        let mut carried_bytes = [0; 3];
        log_names(metadata, &names, until, &mut draft.bytes);
        for &ino in files {
            let Some(inode) = metadata.peek(ino).filter(|inode| inode.has_unlogged_contents())
            else {
                continue;
            };
            let mut taken = (ring == Ring::Journal).then(Taken::default);
            unfinished.cost +=
                log_contents((ino, inode), pages, until, draft, &mut carried_bytes, taken.as_mut());
            unfinished.files.extend(taken.map(|taken| (ino, taken)));
        }
        self.cost -= unfinished.cost;
        let debt = Debt {
            blocks: carried_bytes.map(|bytes: u64| bytes.div_ceil(BLOCK_BYTES)),
            cost: unfinished.cost,
        };
        if ring == Ring::Journal {
            self.unfinished =
                Unfinished { names, blocks: draft.carried.len() as u64, ..unfinished };
        } else {
            names.inodes.clear();
            names.entries.clear();
            names.xattrs.clear();
            names.deleted.clear();
            names.tied.clear();
            self.names = Names { cost: Cost::default(), ..names };
        }
        debt
    }
}

fn log_names(metadata: &mut Metadata, names: &Names, until: Seq, out: &mut Vec<u8>) {
    for &ino in &names.inodes {
        let Some(inode) = metadata.peek(ino) else { continue };
        Record::Attrs(ino, inode.attrs).encode(out);
        // A file's size goes with its data, lest a crash leave the one without the other.
        if inode.attrs.kind == Kind::Dir {
            Record::Size(ino, inode.size).encode(out);
        }
        inode.tenure.logged(until);
        inode.marks.logged = true;
    }
    for (dir, name, fresh) in &names.entries {
        if let Some((target, tenure)) =
            metadata.peek(*dir).and_then(|dir| dir.names.entry_mut(name))
        {
            if target.is_some() || !fresh {
                Record::Entry(*dir, name, target).encode(out);
            }
            tenure.logged(until);
        }
    }
    for &ino in &names.xattrs {
        let Some(inode) = metadata.peek(ino) else { continue };
        let xattrs = Xattrs::decode(inode.extras.xattrs.as_deref().unwrap_or_default());
        Record::Xattrs(ino, xattrs.expect("checked before it was cached")).encode(out);
        inode.marks.xattrs_unlogged = false;
    }
    names.deleted.iter().for_each(|&ino| Record::Delete(ino).encode(out));
}

/// Gives the cost of what it has taken. For the journal it also notes that in `taken`.
fn log_contents(
    (ino, inode): (Ino, &mut Inode),
    pages: &Pages,
    until: Seq,
    draft: &mut Draft,
    carried_bytes: &mut [u64; 3],
    mut taken: Option<&mut Taken>,
) -> Cost {
    let out = &mut draft.bytes;
    Record::Attrs(ino, inode.attrs).encode(out);
    Record::Size(ino, inode.size).encode(out);
    inode.tenure.logged(until);
    if let Some(cut) = inode.marks.cut.take() {
        Record::Punch(ino, cut, FileBlock::END).encode(out);
        inode.blocks.cuts_logged(until);
        taken.iter_mut().for_each(|taken| taken.cut = Some(cut));
    }
    let mut writer = BlocksWriter::default();
    inode.marks.chunks.sort_unstable();
    inode.marks.chunks.dedup();
    for index in inode.marks.chunks.drain(..) {
        let Some(mapping) = inode.blocks.get_mut(index) else { continue };
        let mask = std::mem::take(&mut mapping.unlogged);
        mapping.tenure.logged(until);
        taken.iter_mut().for_each(|taken| taken.blocks.push((index, mask)));
        for (slot, block) in slots(mask).map(|slot| (slot, index.block(slot))) {
            if let Some(streamed) = mapping.pointers.0[slot] {
                writer.push(out, ino, block, Heat::Warm).fill(out, streamed);
                continue;
            }
            if mapping.dirty >> slot & 1 == 0 {
                Record::Punch(ino, block, block.plus(1)).encode(out);
                continue;
            }
            let page = pages.get(ino, block);
            carried_bytes[page.heat as usize] += Pointer::footprint_of(page.len);
            let blank = writer.push(out, ino, block, page.heat);
            draft.carried.push(Carried { ino, block, len: page.len, blank });
        }
    }
    std::mem::take(&mut inode.marks.cost)
}
