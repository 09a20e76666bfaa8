//! The room in the main area and in the metadata region. The main area is filled section by
//! section, at a head for each heat, and is never overwritten. A section is used again only when the
//! drive's tree has nothing live there, and neither streamed data nor an old version pins it.

mod section_set;
mod sections;
mod streamed;
mod tree_room;
pub mod victim;

use std::collections::VecDeque;

use format::space_map::Usage;
use format::{BLOCK_BYTES, Extent, Heat, Layout, Pointer, SEGMENT_BLOCKS, Segment, Seq};
use protocol::command::{Committed, Convoy, Move, Piece, TreeSize};

use super::ledger::Ledger;
pub use sections::Section;
use sections::Sections;
use streamed::Streamed;
use tree_room::TreeRoom;
pub use tree_room::{Growth, metadata_capacity, pages_for, pages_to_keep};

pub struct Space {
    layout: Layout,
    separate_heat: bool,
    sections: Sections,
    /// By heat, the unwritten parts of open sections.
    heads: [VecDeque<Extent>; 3],
    head_blocks: u64,
    /// Blocks granted to the checkpoint or the collection that is running.
    lent: u64,
    streamed: Streamed,
    /// Blocks of new data placed so far. Ages are measured in these.
    clock: u64,
    /// The footprints of all the files as they are now, to the byte.
    used: u64,
    /// The footprints of what the drive's tree holds.
    live: u64,
    /// The footprints of what old versions of files pin for queries.
    kept: u64,
    tree: TreeSize,
    tree_room: TreeRoom,
    /// The drive's commits as of the last time that the collector found nothing to gain.
    exhausted_at: Option<u64>,
    /// The same, for room in the metadata region.
    index_lean_at: Option<u64>,
}

/// The most memory that the runtime takes for a device of this layout, beside its caches. A device
/// takes that much only when it is full.
pub fn device_memory(layout: &Layout) -> u64 {
    // One reply of the drive may list every section, and is held before and after it is decoded.
    Sections::memory(layout) + 2 * Usage::most_bytes(layout) + Ledger::memory(layout)
}

impl Space {
    /// Takes stock. `streamed` are the segments that transactions awaiting recovery point into.
    pub fn new(layout: Layout, usage: Usage, streamed: &[Segment], separate_heat: bool) -> Space {
        let mut space = Space {
            layout,
            separate_heat,
            sections: Sections::new(&layout),
            heads: Default::default(),
            head_blocks: 0,
            lent: 0,
            streamed: Streamed::default(),
            clock: 1,
            used: 0,
            live: 0,
            kept: 0,
            tree: TreeSize::default(),
            tree_room: TreeRoom::new(&layout),
            exhausted_at: None,
            index_lean_at: None,
        };
        // The sections that were open go on where they stopped, so a restart loses no room.
        let (heads, mut tails) = ([Heat::Warm, Heat::Cold, Heat::Hot], Vec::<Extent>::new());
        for (index, usage) in usage.iter().filter(|(_, usage)| usage.end > 0) {
            space.sections.occupy(index as usize);
            space.set_live(index as usize, usage.grains);
            let mut tail = space.extent_of(index as usize);
            tail.take(usage.end.into());
            tails.insert(tails.partition_point(|longer| longer.blocks >= tail.blocks), tail);
            tails.truncate(heads.len());
        }
        space.used = space.live;
        for (tail, heat) in tails.into_iter().filter(|tail| tail.blocks > 0).zip(heads) {
            space.sections.set_heat(space.section_at(tail), space.head_for(heat));
            space.give_back(vec![tail]);
        }
        streamed
            .iter()
            .for_each(|&segment| space.pin(space.section_at(layout.segment(segment)), 1));
        space
    }

    /// Follows recovery, after which only the drive's tree points into the main area.
    pub fn end_recovery(&mut self) {
        self.used = self.live;
        self.streamed.begin_round();
        self.streamed.finish_round(Seq(0));
        self.unpin_streamed(Seq(0));
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The footprints of all the files as they are now, to the byte.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The bytes that files may still fill.
    pub fn free(&self) -> u64 {
        capacity(&self.layout).saturating_sub(self.used)
    }

    pub fn charge(&mut self, bytes: u64) {
        self.used += bytes;
    }

    pub fn refund(&mut self, bytes: u64) {
        self.used -= bytes;
    }

    /// The footprints of what old versions of files pin for queries.
    pub fn kept(&self) -> u64 {
        self.kept
    }

    /// The footprints of what the drive's tree holds, and of the streamed data that it has yet to
    /// learn of.
    pub fn stored(&self) -> u64 {
        self.live + self.streamed.bytes()
    }

    /// Whether the drive's tree lacks some data that has been streamed.
    pub fn has_streamed(&self) -> bool {
        !self.streamed.is_empty()
    }

    /// Whether [`unpin_streamed`](Self::unpin_streamed) has anything to do.
    pub fn can_unpin_streamed(&self, checkpointed: Seq) -> bool {
        self.streamed.can_release(checkpointed)
    }

    pub fn tree(&self) -> TreeSize {
        self.tree
    }

    pub fn tree_room(&self) -> &TreeRoom {
        &self.tree_room
    }

    /// Takes note of a change that has been admitted.
    pub fn note_admitted(&mut self, growth: Growth) {
        self.tree_room.note(growth);
    }

    /// Notes that a round of the journal has put every change so far in a transaction before `next`.
    pub fn begin_round(&mut self, next: Seq) {
        self.streamed.begin_round();
        self.tree_room.logged(next);
    }

    pub fn finish_round(&mut self, next: Seq) {
        self.streamed.finish_round(next);
    }

    /// Whether the collector has found nothing to gain since the drive's commit `generation`.
    pub fn is_exhausted(&self, generation: u64) -> bool {
        self.exhausted_at == Some(generation)
    }

    pub fn note_exhausted(&mut self, generation: u64) {
        self.exhausted_at = Some(generation);
    }

    /// The same, for room in the metadata region.
    pub fn is_index_lean(&self, generation: u64) -> bool {
        self.index_lean_at == Some(generation)
    }

    pub fn note_index_lean(&mut self, generation: u64) {
        self.index_lean_at = Some(generation);
    }

    /// Takes a checkpoint's grant of `blocks` for each heat. It counts as room until it is repaid.
    pub fn grant(&mut self, blocks: [u64; 3]) -> [Vec<Extent>; 3] {
        let grant = Heat::ALL.map(|heat| self.take(heat, blocks[heat as usize]));
        self.lent = grant.iter().flatten().map(|extent| extent.blocks).sum();
        grant
    }

    /// Takes back what is left of the grant.
    pub fn repay(&mut self, unused: [Vec<Extent>; 3]) {
        let returned: u64 = unused.iter().flatten().map(|extent| extent.blocks).sum();
        let written = std::mem::take(&mut self.lent) - returned;
        self.tick(written);
        unused.into_iter().rev().for_each(|extents| self.give_back(extents));
    }

    /// Closes a section that is to be collected. Its unwritten blocks still count as room, since they
    /// come back with it.
    pub fn begin_collection(&mut self, section: usize) {
        self.lent = self.section(section).unwritten;
        self.close(section);
    }

    /// Counts the blocks that a collection has taken as room too.
    pub fn lend(&mut self, blocks: u64) {
        self.lent += blocks;
    }

    pub fn end_collection(&mut self) {
        self.lent = 0;
    }

    pub fn section(&self, index: usize) -> Section {
        self.sections.get(index)
    }

    /// The sections that may be worth collecting. Each search starts where the last one stopped.
    pub fn candidates(&self) -> impl Iterator<Item = usize> {
        self.sections.candidates()
    }

    /// Says whether collecting a section has failed, after which it is left alone.
    pub fn set_damaged(&mut self, index: usize, damaged: bool) {
        self.sections.change(index, |section| section.damaged = damaged);
    }

    /// The head that takes data of this heat.
    pub fn head_for(&self, heat: Heat) -> Heat {
        if self.separate_heat { heat } else { Heat::Warm }
    }

    fn section_at(&self, extent: Extent) -> usize {
        ((extent.start.0 - self.layout.main.start.0) / self.layout.section_blocks()) as usize
    }

    pub fn extent_of(&self, section: usize) -> Extent {
        let blocks = self.layout.section_blocks();
        Extent { start: self.layout.main.start.plus(section as u64 * blocks), blocks }
    }

    /// The segments to search for what is live in a section: all of them, or none if nothing is.
    pub fn live_segments(&self, section: usize) -> Vec<Segment> {
        let first = section as u32 * self.layout.section_segments;
        let count = if self.section(section).live > 0 { self.layout.section_segments } else { 0 };
        (first..first + count).map(Segment).collect()
    }

    /// The blocks that can be written without collecting anything.
    pub fn room(&self) -> u64 {
        self.sections.free_count() as u64 * self.layout.section_blocks()
            + self.head_blocks
            + self.lent
    }

    /// The blocks of the main area that no file needs.
    pub fn spare(&self) -> u64 {
        self.layout.main.blocks.saturating_sub(self.used.div_ceil(BLOCK_BYTES))
    }

    /// The blocks of new data placed since a section was last written.
    pub fn age(&self, section: usize) -> u64 {
        self.sections.age(section, self.clock)
    }

    /// How many times the new data placed so far would fill the main area.
    pub fn lap(&self) -> u32 {
        (self.clock / self.layout.main.blocks) as u32
    }

    /// Takes extents, each within a segment, that hold pieces whose footprints add up to `blocks`;
    /// or all there is. With no free section left, a head borrows from the others.
    pub fn take(&mut self, heat: Heat, blocks: u64) -> Vec<Extent> {
        let own = self.head_for(heat) as usize;
        let mut taken = Vec::new();
        let mut missing = blocks;
        while missing > 0 {
            if self.heads[own].is_empty()
                && let Some(index) = self.sections.take_free()
            {
                let blocks = self.layout.section_blocks();
                self.sections.set_heat(index, Heat::ALL[own]);
                self.sections.change(index, |section| section.unwritten = blocks);
                self.head_blocks += blocks;
                let whole = self.extent_of(index);
                self.heads[own].push_back(whole);
            }
            let Some(head) = [own, 1, 0, 2].into_iter().find(|&head| !self.heads[head].is_empty())
            else {
                break;
            };
            let front = &mut self.heads[head][0];
            // Packing may waste almost a block at the end of each extent.
            let extent =
                front.take((missing + 1).min(SEGMENT_BLOCKS - front.start.0 % SEGMENT_BLOCKS));
            if front.blocks == 0 {
                self.heads[head].pop_front();
            }
            missing -= extent.blocks - 1;
            self.head_blocks -= extent.blocks;
            let index = self.section_at(extent);
            self.sections.change(index, |section| section.unwritten -= extent.blocks);
            self.sections.mark_written(index, self.clock);
            taken.push(extent);
        }
        taken
    }

    /// Returns the unwritten end of what was taken.
    pub fn give_back(&mut self, unused: Vec<Extent>) {
        for mut extent in unused.into_iter().rev() {
            let index = self.section_at(extent);
            let end = self.extent_of(index).end();
            let head = &mut self.heads[self.sections.heat(index) as usize];
            self.sections.change(index, |section| section.unwritten += extent.blocks);
            self.head_blocks += extent.blocks;
            if extent.end() < end
                && let Some(next) = head.iter().position(|next| next.start == extent.end())
            {
                extent.blocks += head.remove(next).expect("just found it").blocks;
            }
            head.push_front(extent);
            if self.section(index).unwritten == self.layout.section_blocks() {
                self.close(index);
                self.add_free(index);
            }
        }
    }

    /// Gives up the unwritten part of a section.
    fn close(&mut self, index: usize) {
        let extent = self.extent_of(index);
        self.heads.iter_mut().for_each(|head| head.retain(|part| !extent.contains(part.start)));
        self.head_blocks -= self.sections.change(index, |it| std::mem::take(&mut it.unwritten));
    }

    /// Counts `blocks` of new data as placed.
    fn tick(&mut self, blocks: u64) {
        self.clock += blocks;
    }

    pub fn pin_streamed(&mut self, pointer: Pointer) {
        self.tick(u64::from(!pointer.is_packed()));
        self.pin(self.section_at(pointer.extent()), pointer.footprint());
    }

    fn pin(&mut self, index: usize, bytes: u64) {
        if self.streamed.add(index, bytes) {
            self.sections.change(index, |section| section.pins += 1);
        }
    }

    pub fn unpin_streamed(&mut self, checkpointed: Seq) {
        for index in self.streamed.release(checkpointed) {
            self.sections.change(index, |section| section.pins -= 1);
        }
    }

    /// Pins a piece for an old version, and says whether it is in the main area.
    pub fn keep(&mut self, pointer: Pointer) -> bool {
        let Some(index) = self.section_of(pointer) else { return false };
        self.sections.change(index, |section| section.kept += pointer.footprint());
        self.kept += pointer.footprint();
        true
    }

    /// Undoes [`keep`](Self::keep).
    pub fn let_go(&mut self, pointer: Pointer) -> bool {
        let Some(index) = self.section_of(pointer) else { return false };
        self.sections.change(index, |section| section.kept -= pointer.footprint());
        self.kept -= pointer.footprint();
        true
    }

    fn section_of(&self, pointer: Pointer) -> Option<usize> {
        self.layout.segment_of(pointer).map(|at| (at.0 / self.layout.section_segments) as usize)
    }

    /// Takes note of a commit in the drive.
    pub fn update(&mut self, committed: &Committed) {
        self.tree = committed.tree;
        for (index, usage) in committed.usage.iter() {
            self.set_live(index as usize, usage.grains);
        }
    }

    fn set_live(&mut self, index: usize, grains: u32) {
        self.live -= self.sections.set_live(index, grains);
        self.live += u64::from(grains) * Pointer::GRAIN;
    }

    /// The sections in which nothing is live or to come. No grant may be out.
    pub fn take_dead(&mut self) -> Vec<usize> {
        self.sections.take_dead()
    }

    pub fn add_free(&mut self, index: usize) {
        self.sections.add_free(index);
    }
}

/// The blocks that writers leave alone: a section for each head. The collector moves into them,
/// and a crash can strand the part of an open section that was granted and not committed.
pub fn reserve(layout: &Layout) -> u64 {
    3 * layout.section_blocks()
}

/// The bytes that files may fill. The rest is what makes collecting a full device worth its while.
pub fn capacity(layout: &Layout) -> u64 {
    let kept = (layout.main.blocks / 20).max(reserve(layout) + 2 * layout.section_blocks());
    (layout.main.blocks - kept) * BLOCK_BYTES
}

/// Gives `pieces` a run of blocks at one head, and no more than they take.
pub fn allocate_run(
    space: &mut Space,
    heat: Heat,
    pieces: Vec<Piece>,
) -> Option<(Convoy, Vec<Move>)> {
    let bytes: u64 = pieces.iter().map(|piece| piece.pointer.footprint()).sum();
    let mut convoy = Convoy { pieces, grant: space.take(heat, bytes.div_ceil(BLOCK_BYTES)) };
    let Some((planned, unused)) = convoy.plan() else {
        space.give_back(convoy.grant);
        return None;
    };
    // What is left over goes back at once, so that the head stays in one piece.
    let mut used = blocks_in(&convoy.grant) - blocks_in(&unused);
    space.give_back(unused);
    convoy.grant.retain_mut(|extent| {
        *extent = extent.take(used);
        used -= extent.blocks;
        extent.blocks > 0
    });
    Some((convoy, planned))
}

pub fn blocks_in(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.blocks).sum()
}
