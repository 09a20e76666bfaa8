//! Allocating the main area. It is filled section by section, at a head for each heat, and a
//! section is used again only when all of it is dead.

pub mod admission;
mod heat;
mod streamed;
mod suspects;

use std::collections::VecDeque;

use format::command::{Committed, TreeSize};
use format::space_map::SegmentUse;
use format::{BLOCK_BYTES, Extent, Heat, Layout, Pointer, SEGMENT_BLOCKS, Segment, Seq};

pub use heat::History;
use streamed::Streamed;
use suspects::Suspects;

pub struct Space {
    layout: Layout,
    separate_heat: bool,
    /// As the drive last reported.
    segments: Vec<SegmentUse>,
    pub sections: Vec<Section>,
    /// The last is taken first: on malloc it is the likeliest to be in the CPU's cache.
    free: Vec<usize>,
    /// By heat, the unwritten parts of open sections.
    heads: [VecDeque<Extent>; 3],
    head_blocks: u64,
    /// Blocks granted to the checkpoint or the collection that is running.
    pub lent: u64,
    suspects: Suspects,
    pub streamed: Streamed,
    /// Blocks of new data placed so far. Ages are measured in these.
    clock: u64,
    /// The footprints of all the files as they are now, to the byte.
    pub used: u64,
    /// The footprints of what the drive's tree holds.
    pub live: u64,
    /// The footprints of what old versions of files pin for queries.
    pub kept: u64,
    pub tree: TreeSize,
}

#[derive(Clone)]
pub struct Section {
    pub free: bool,
    pub live: u64,
    /// Its share of [`Space::kept`], some of which may be live too.
    pub kept: u64,
    /// Its blocks that are at a head.
    pub unwritten: u64,
    pub pins: u32,
    /// Collecting it has failed, so it is left alone.
    pub damaged: bool,
    /// The head that it is or was at.
    heat: Heat,
    /// The clock when it was last written. 0 if that was before the start.
    written_at: u64,
}

impl Section {
    /// The bytes that collecting it would have to move, at most.
    pub fn occupied(&self) -> u64 {
        self.live + self.kept
    }
}

impl Space {
    /// Takes stock. `streamed` are the segments that transactions awaiting recovery point into.
    pub fn new(
        layout: Layout,
        segments: Vec<SegmentUse>,
        streamed: &[Segment],
        separate_heat: bool,
    ) -> Space {
        let (mut sections, mut free, mut tails) = (Vec::new(), Vec::new(), Vec::new());
        for (index, uses) in segments.chunks(layout.section_segments as usize).enumerate() {
            let last = uses.iter().rposition(|usage| usage.end > 0);
            let end =
                last.map_or(0, |last| last as u64 * SEGMENT_BLOCKS + u64::from(uses[last].end));
            let mut tail = section_extent(&layout, index);
            tail.take(end);
            if end == 0 {
                free.push(index)
            } else {
                tails.push(tail)
            }
            let live = uses.iter().map(|usage| usage.live_bytes()).sum();
            let (unwritten, pins, damaged, written_at) = Default::default();
            sections.push(Section {
                free: end == 0,
                live,
                kept: 0,
                unwritten,
                pins,
                damaged,
                heat: Heat::Cold,
                written_at,
            });
        }
        free.reverse();
        let live = sections.iter().map(|section| section.live).sum();
        let (heads, head_blocks, lent, tree) = Default::default();
        let suspects = Suspects::among(sections.len());
        let mut space = Space {
            layout,
            separate_heat,
            segments,
            sections,
            free,
            heads,
            head_blocks,
            lent,
            suspects,
            streamed: Streamed::default(),
            clock: 1,
            used: live,
            live,
            kept: 0,
            tree,
        };
        // The sections that were open go on where they stopped, so a restart loses no room.
        tails.sort_by_key(|tail| std::cmp::Reverse(tail.blocks));
        for (tail, heat) in tails.into_iter().filter(|tail| tail.blocks > 0).zip([
            Heat::Warm,
            Heat::Cold,
            Heat::Hot,
        ]) {
            let index = space.section_at(tail);
            space.sections[index].heat = space.head_for(heat);
            space.give_back(vec![tail]);
        }
        streamed
            .iter()
            .for_each(|&segment| space.pin(space.section_at(layout.segment(segment)), 1));
        space
    }

    /// The head that takes data of this heat.
    pub fn head_for(&self, heat: Heat) -> Heat {
        if self.separate_heat { heat } else { Heat::Warm }
    }

    fn section_at(&self, extent: Extent) -> usize {
        ((extent.start.0 - self.layout.main.start.0) / self.layout.section_blocks()) as usize
    }

    pub fn extent_of(&self, section: usize) -> Extent {
        section_extent(&self.layout, section)
    }

    /// The segments of a section that hold anything.
    pub fn live_segments(&self, section: usize) -> Vec<Segment> {
        let first = section as u32 * self.layout.section_segments;
        let all = (first..first + self.layout.section_segments).map(Segment);
        all.filter(|segment| self.segments[segment.0 as usize].grains > 0).collect()
    }

    /// The blocks that can be written without collecting anything.
    pub fn room(&self) -> u64 {
        self.free.len() as u64 * self.layout.section_blocks() + self.head_blocks + self.lent
    }

    /// The blocks of the main area that no file needs.
    pub fn spare(&self) -> u64 {
        self.layout.main.blocks.saturating_sub(self.used.div_ceil(BLOCK_BYTES))
    }

    /// The blocks of new data placed since a section was last written.
    pub fn age(&self, section: &Section) -> u64 {
        self.clock - section.written_at
    }

    /// How many times the new data placed so far would fill the main area.
    pub fn lap(&self) -> u32 {
        (self.clock / self.layout.main.blocks) as u32
    }

    /// Takes extents, each within a segment, that hold pieces whose footprints add up to `blocks`;
    /// or all there is. With no free section left, a head borrows from the others.
    pub fn take(&mut self, heat: Heat, blocks: u64) -> Vec<Extent> {
        let (own, mut taken, mut missing) = (self.head_for(heat) as usize, Vec::new(), blocks);
        while missing > 0 {
            if self.heads[own].is_empty()
                && let Some(index) = self.free.pop()
            {
                let section = &mut self.sections[index];
                (section.free, section.heat, section.unwritten) =
                    (false, Heat::ALL[own], self.layout.section_blocks());
                self.head_blocks += section.unwritten;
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
            self.sections[index].unwritten -= extent.blocks;
            self.sections[index].written_at = self.clock;
            self.suspects.insert(index);
            taken.push(extent);
        }
        taken
    }

    /// Returns the unwritten end of what was taken.
    pub fn give_back(&mut self, unused: Vec<Extent>) {
        for mut extent in unused.into_iter().rev() {
            let index = self.section_at(extent);
            let (section, end) =
                (&mut self.sections[index], section_extent(&self.layout, index).end());
            let head = &mut self.heads[section.heat as usize];
            section.unwritten += extent.blocks;
            self.head_blocks += extent.blocks;
            if extent.end() < end
                && let Some(next) = head.iter().position(|next| next.start == extent.end())
            {
                extent.blocks += head.remove(next).expect("just found it").blocks;
            }
            head.push_front(extent);
            if section.unwritten == self.layout.section_blocks() {
                self.close(index);
                self.add_free(index);
            }
        }
    }

    /// Gives up the unwritten part of a section.
    pub fn close(&mut self, index: usize) {
        let extent = self.extent_of(index);
        self.heads.iter_mut().for_each(|head| head.retain(|part| !extent.contains(part.start)));
        self.head_blocks -= std::mem::take(&mut self.sections[index].unwritten);
        self.suspects.insert(index);
    }

    /// Counts `blocks` of new data as placed.
    pub fn tick(&mut self, blocks: u64) {
        self.clock += blocks;
    }

    pub fn pin_streamed(&mut self, pointer: Pointer) {
        self.tick(u64::from(!pointer.is_packed()));
        self.pin(self.section_at(pointer.extent()), pointer.footprint());
    }

    fn pin(&mut self, index: usize, bytes: u64) {
        self.sections[index].pins += u32::from(self.streamed.add(index, bytes));
    }

    pub fn unpin_streamed(&mut self, checkpointed: Seq) {
        for index in self.streamed.release(checkpointed) {
            self.sections[index].pins -= 1;
            self.suspects.insert(index);
        }
    }

    /// Pins a piece for an old version, and says whether it is in the main area.
    pub fn keep(&mut self, pointer: Pointer) -> bool {
        let Some(index) = self.section_of(pointer) else { return false };
        self.sections[index].kept += pointer.footprint();
        self.kept += pointer.footprint();
        true
    }

    /// Undoes [`keep`](Self::keep).
    pub fn let_go(&mut self, pointer: Pointer) -> bool {
        let Some(index) = self.section_of(pointer) else { return false };
        let section = &mut self.sections[index];
        section.kept -= pointer.footprint();
        self.kept -= pointer.footprint();
        if section.occupied() == 0 {
            self.suspects.insert(index);
        }
        true
    }

    fn section_of(&self, pointer: Pointer) -> Option<usize> {
        self.layout.segment_of(pointer).map(|at| (at.0 / self.layout.section_segments) as usize)
    }

    /// Takes note of a commit in the drive.
    pub fn update(&mut self, committed: &Committed) {
        self.tree = committed.tree;
        for &(segment, usage) in &committed.segments {
            let old = std::mem::replace(&mut self.segments[segment.0 as usize], usage);
            let index = (segment.0 / self.layout.section_segments) as usize;
            for live in [&mut self.sections[index].live, &mut self.live] {
                *live = *live + usage.live_bytes() - old.live_bytes();
            }
            self.suspects.insert(index);
        }
    }

    /// The sections in which nothing is live or to come. No grant may be out.
    pub fn take_dead(&mut self) -> Vec<usize> {
        let is_dead = |&index: &usize| {
            let section = &self.sections[index];
            !section.free && section.occupied() == 0 && section.pins == 0 && section.unwritten == 0
        };
        self.suspects.take(is_dead)
    }

    pub fn add_free(&mut self, index: usize) {
        (self.sections[index].free, self.sections[index].damaged) = (true, false);
        self.free.push(index);
    }
}

fn section_extent(layout: &Layout, index: usize) -> Extent {
    let blocks = layout.section_blocks();
    Extent { start: layout.main.start.plus(index as u64 * blocks), blocks }
}
