//! Turning changes into a transaction. It is a snapshot, taken between two operations. It shares
//! the pages of its data, and a writer who comes to one of those takes a copy instead of waiting.

use bdev::Buf;
use format::record::{Blank, BlocksWriter, Record};
use format::transaction::{COMMIT_LEN, HEADER_LEN, Place, Ring};
use format::xattrs::Xattrs;
use format::{BLOCK, BLOCK_BYTES, FileBlock, Heat, Ino, Kind, Pointer, Seq};
use rustix::io::Errno;

use super::changes::{Cost, Names, Taken, Unfinished};
use super::ledger::Debt;
use crate::cache::slots;
use crate::data::pages::Version;
use crate::data::stream;
use crate::engine::Engine;
use crate::redo::Redo;
use crate::state::State;

/// A published transaction, to be written.
pub struct Transaction {
    pub place: Place,
    pub index: u64,
    /// The streamed data that it points at.
    ticket: u64,
    body: Body,
}

#[derive(Default)]
struct Body {
    blocks: Vec<Buf>,
    pages: Vec<Version>,
}

/// Buffers that are used again, so that an `fsync` allocates nothing.
#[derive(Default)]
pub struct Scratch {
    /// The descriptor, and then the packed pieces.
    bytes: Vec<u8>,
    /// The blocks whose data goes in the transaction.
    carried: Vec<Carried>,
    bodies: Vec<Body>,
}

struct Carried {
    ino: Ino,
    block: FileBlock,
    len: usize,
    blank: Blank,
}

/// The most blocks that the next transaction of `ring` can have.
pub fn size_bound(state: &State, ring: Ring) -> u64 {
    let unfinished = &state.changes.unfinished;
    let data =
        (state.pages.dirty() as u64 + unfinished.blocks).min(state.ledger.data_limit(ring) as u64);
    let records = (state.changes.cost + unfinished.cost).bytes.div_ceil(BLOCK_BYTES);
    (data + records + 1).min(state.layout.max_transaction_blocks(ring))
}

/// Takes the namespace's changes and those of `files`. There is room for [`size_bound`] in `ring`.
pub fn assemble(state: &mut State, ring: Ring, files: &[Ino]) -> Transaction {
    let ticket = stream::prepare(state, files, state.ledger.data_limit(ring));
    let until = Seq(state.ledger.next_seq().0 + 1);
    state.scratch.bytes.clear();
    state.scratch.bytes.resize(HEADER_LEN, 0);

    let mut names = std::mem::take(&mut state.changes.names);
    let mut unfinished = Unfinished { cost: names.cost, ..Unfinished::default() };
    let mut carried_bytes = [0; 3];
    log_names(state, &names, until);
    for &ino in files {
        let mut taken = (ring == Ring::Journal).then(Taken::default);
        let cost = log_content(state, ino, until, &mut carried_bytes, taken.as_mut());
        unfinished.cost += cost;
        unfinished
            .files
            .extend(taken.filter(|_| cost != Cost::default()).map(|taken| (ino, taken)));
    }
    state.changes.cost -= unfinished.cost;
    let debt = Debt {
        blocks: carried_bytes.map(|bytes: u64| bytes.div_ceil(BLOCK_BYTES)),
        cost: unfinished.cost,
    };

    if ring == Ring::Journal {
        state.changes.unfinished =
            Unfinished { names, blocks: state.scratch.carried.len() as u64, ..unfinished };
    } else {
        names.inodes.clear();
        names.entries.clear();
        names.xattrs.clear();
        names.deleted.clear();
        names.tied.clear();
        state.changes.names = Names { cost: Cost::default(), ..names };
    }
    lay_out(state, ring, debt, ticket)
}

fn log_names(State { cache, scratch, .. }: &mut State, names: &Names, until: Seq) {
    let out = &mut scratch.bytes;
    for &ino in &names.inodes {
        let Some(inode) = cache.peek(ino) else { continue };
        Record::Attrs(ino, inode.attrs).encode(out);
        // A file's size goes with its data, lest a crash leave the one without the other.
        if inode.attrs.kind == Kind::Dir {
            Record::Size(ino, inode.size).encode(out);
        }
        (inode.tenure.pinned_until, inode.logged) = (until, true);
    }
    for (dir, name, fresh) in &names.entries {
        if let Some((target, tenure)) = cache.peek(*dir).and_then(|dir| dir.entries.get_mut(name)) {
            if target.is_some() || !fresh {
                Record::Entry(*dir, name, *target).encode(out);
            }
            tenure.pinned_until = until;
        }
    }
    for &ino in &names.xattrs {
        let Some(inode) = cache.peek(ino) else { continue };
        let xattrs = Xattrs::decode(inode.xattrs.as_deref().unwrap_or_default());
        Record::Xattrs(ino, xattrs.expect("checked before it was cached")).encode(out);
        inode.xattrs_unlogged = false;
    }
    names.deleted.iter().for_each(|&ino| Record::Delete(ino).encode(out));
}

fn log_content(
    State { cache, pages, scratch, .. }: &mut State,
    ino: Ino,
    until: Seq,
    carried_bytes: &mut [u64; 3],
    mut taken: Option<&mut Taken>,
) -> Cost {
    let Some(inode) = cache.peek(ino).filter(|inode| inode.content.is_changed()) else {
        return Cost::default();
    };
    let out = &mut scratch.bytes;
    Record::Attrs(ino, inode.attrs).encode(out);
    Record::Size(ino, inode.size).encode(out);
    inode.tenure.pinned_until = until;
    if let Some(cut) = inode.content.cut.take() {
        Record::Punch(ino, cut, FileBlock::END).encode(out);
        inode.cuts.logged(until);
        taken.iter_mut().for_each(|taken| taken.cut = Some(cut));
    }
    let mut writer = BlocksWriter::default();
    for index in inode.content.chunks().drain(..) {
        let Some(mapping) = inode.chunks.get_mut(index) else { continue };
        let mask = std::mem::take(&mut mapping.unlogged);
        mapping.tenure.pinned_until = until;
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
            scratch.carried.push(Carried { ino, block, len: page.len, blank });
        }
    }
    std::mem::take(&mut inode.content.cost)
}

/// Fixes the transaction's place, points its records at its data there, and publishes it.
fn lay_out(
    State { cache, pages, scratch, ledger, redo, published, .. }: &mut State,
    ring: Ring,
    debt: Debt,
    ticket: u64,
) -> Transaction {
    let Scratch { bytes, carried, bodies } = scratch;
    let records_len = bytes.len() - HEADER_LEN;
    let packed = || carried.iter().filter(|piece| Pointer::packs(piece.len));
    let mut packed_at = ((bytes.len() + COMMIT_LEN) as u64).next_multiple_of(Pointer::GRAIN);
    let packed_end =
        packed_at + packed().map(|piece| Pointer::footprint_of(piece.len)).sum::<u64>();
    let front_blocks = packed_end.div_ceil(BLOCK_BYTES);
    let fixed = ledger.fix(
        ring,
        records_len,
        front_blocks + (carried.len() - packed().count()) as u64,
        redo.as_ref().map_or(*published, Redo::head),
    );
    let start = fixed.place.extent.start;

    let mut body = bodies.pop().unwrap_or_default();
    bytes.resize(packed_end as usize, 0);
    for Carried { ino, block, len, blank } in carried.drain(..) {
        let whole_at = start.plus(front_blocks + body.blocks.len() as u64).offset();
        let address = if Pointer::packs(len) { start.offset() + packed_at } else { whole_at };
        let (pointer, page, version) = pages.place(cache, ino, block, address);
        if pointer.is_packed() {
            bytes[packed_at as usize..][..len].copy_from_slice(&page[..len]);
            packed_at += pointer.footprint();
        } else {
            body.blocks.push(page.clone());
        }
        blank.fill(bytes, pointer);
        body.pages.push(version);
    }
    fixed.header.seal(bytes);
    for part in bytes.chunks(BLOCK) {
        let mut block = pages.buffer();
        block[..part.len()].copy_from_slice(part);
        block[part.len()..].fill(0);
        body.blocks.push(block.freeze());
    }
    body.blocks.rotate_right(front_blocks as usize);

    let transaction = Transaction { place: fixed.place, index: fixed.header.index, ticket, body };
    ledger.publish(fixed, debt);
    transaction
}

impl Transaction {
    /// Writes the transaction, once what it points at is durable. It is not flushed.
    pub async fn write(&self, engine: &Engine) -> Result<(), Errno> {
        stream::make_durable(engine, self.ticket).await?;
        engine.vital(
            "a write to a ring",
            engine.write(self.place.extent.start, &self.body.blocks).await,
        )?;
        engine.state().ledger.mark_written(self.place.ring, self.index);
        Ok(())
    }

    /// Lets go of the pages of a transaction that has been written.
    pub fn finish(self, State { pages, cache, scratch, .. }: &mut State) {
        let mut body = self.body;
        body.blocks.clear();
        body.pages.drain(..).for_each(|version| pages.written(cache, version));
        if scratch.bodies.len() < 64 {
            scratch.bodies.push(body);
        }
    }
}
