//! Turning changes into a transaction. It is a snapshot, taken between two operations. It shares
//! the pages of its data, and a writer who comes to one of those takes a copy instead of waiting.

use bdev::Buf;
use format::transaction::{COMMIT_LEN, HEADER_LEN, Place, Ring};
use format::{BLOCK, BLOCK_BYTES, Ino, Layout, Pointer, Seq};

use super::files::Files;
use super::stream;
use crate::store::changes::Changes;
use crate::store::changes::records::{Carried, Draft};
use crate::store::ledger::{Fixed, Ledger};
use crate::store::metadata::Metadata;
use crate::store::pages::{PageVersion, Pages};
use crate::store::stream::Stream;

/// A published transaction, to be written.
pub struct Transaction {
    pub place: Place,
    pub index: u64,
    /// The last batch of the streamed data that it points at.
    pub streamed: u64,
    body: Body,
}

impl Transaction {
    pub fn blocks(&self) -> &[Buf] {
        &self.body.blocks
    }
}

/// Keeps the buffers of transactions, so that an `fsync` allocates nothing.
#[derive(Default)]
pub struct Assembler {
    draft: Draft,
    bodies: Vec<Body>,
}

/// The most blocks that the next transaction of `ring` can have.
pub fn size_bound(
    pages: &Pages,
    changes: &Changes,
    ledger: &Ledger,
    layout: &Layout,
    ring: Ring,
) -> u64 {
    let (unfinished_cost, unfinished_blocks) = changes.unfinished();
    let data = (pages.dirty() as u64 + unfinished_blocks).min(ledger.data_limit(ring) as u64);
    let records = (changes.cost() + unfinished_cost).bytes.div_ceil(BLOCK_BYTES);
    (data + records + 1).min(layout.max_transaction_blocks(ring))
}

#[derive(Default)]
struct Body {
    blocks: Vec<Buf>,
    pages: Vec<PageVersion>,
}

impl Assembler {
    /// Takes the namespace's changes and those of `inodes`. There is room for [`size_bound`] in `ring`.
    /// The transaction holds all that the persistent log has before the position `logged`.
    pub fn assemble(
        &mut self,
        files: &mut Files<'_>,
        stream: &mut Stream,
        ledger: &mut Ledger,
        ring: Ring,
        inodes: &[Ino],
        logged: u64,
    ) -> Transaction {
        let streamed = stream::prepare(files, stream, inodes, ledger.data_limit(ring));
        let until = Seq(ledger.next_seq().0 + 1);
        let debt =
            files.changes.take(files.metadata, files.pages, ring, inodes, until, &mut self.draft);
        let (fixed, body) = self.lay_out(files, ledger, ring, logged);
        let transaction =
            Transaction { place: fixed.place, index: fixed.header.index, streamed, body };
        ledger.publish(fixed, debt);
        transaction
    }

    /// Lets go of the pages of a transaction that has been written.
    pub fn finish(&mut self, transaction: Transaction, pages: &mut Pages, metadata: &mut Metadata) {
        let mut body = transaction.body;
        body.blocks.clear();
        body.pages.drain(..).for_each(|version| pages.written(metadata, version));
        if self.bodies.len() < 64 {
            self.bodies.push(body);
        }
    }

    /// Fixes the transaction's place, and points its records at its data there.
    fn lay_out(
        &mut self,
        Files { metadata, pages, .. }: &mut Files<'_>,
        ledger: &mut Ledger,
        ring: Ring,
        logged: u64,
    ) -> (Fixed, Body) {
        let Assembler { draft: Draft { bytes, carried }, bodies } = self;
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
            logged,
        );
        let start = fixed.place.extent.start;

        let mut body = bodies.pop().unwrap_or_default();
        bytes.resize(packed_end as usize, 0);
        for Carried { ino, block, len, blank } in carried.drain(..) {
            let whole_at = start.plus(front_blocks + body.blocks.len() as u64).offset();
            let address = if Pointer::packs(len) { start.offset() + packed_at } else { whole_at };
            let (pointer, page, version) = pages.place(metadata, ino, block, address);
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
        assert_eq!(
            body.blocks.len() as u64,
            fixed.place.extent.blocks,
            "a transaction fills its place exactly"
        );
        (fixed, body)
    }
}
