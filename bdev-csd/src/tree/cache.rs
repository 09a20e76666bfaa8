//! A fixed number of pages, replaced by the clock rule.

use std::collections::BTreeSet;

use bdev::Buf;
use format::page::PageRef;
use rustc_hash::FxHashMap;

use super::Page;

pub struct Cache {
    slots: Vec<Option<Slot>>,
    vacant: Vec<usize>,
    slot_of: FxHashMap<u32, usize>,
    /// Pages that are not on the media yet, and so cannot be replaced.
    dirty: BTreeSet<u32>,
    hand: usize,
}

struct Slot {
    at: PageRef,
    page: Page,
    referenced: bool,
}

impl Cache {
    pub fn new(pages: usize) -> Cache {
        let pages = pages.max(8);
        Cache {
            slots: (0..pages).map(|_| None).collect(),
            vacant: (0..pages).collect(),
            slot_of: FxHashMap::default(),
            dirty: BTreeSet::new(),
            hand: 0,
        }
    }

    pub fn capacity(&self) -> usize {
        self.slots.len()
    }

    pub fn get(&mut self, at: PageRef) -> Option<Page> {
        let slot =
            self.slots[*self.slot_of.get(&at.page)?].as_mut().filter(|slot| slot.at == at)?;
        slot.referenced = true;
        Some(slot.page.clone())
    }

    pub fn insert_clean(&mut self, at: PageRef, page: Page) {
        if !self.dirty.contains(&at.page) {
            self.insert(at, page);
        }
    }

    pub fn insert_dirty(&mut self, at: PageRef, page: Page) {
        self.insert(at, page);
        self.dirty.insert(at.page);
    }

    fn insert(&mut self, at: PageRef, page: Page) {
        self.remove(at.page);
        while self.vacant.is_empty() {
            self.hand = (self.hand + 1) % self.slots.len();
            let slot = self.slots[self.hand].as_mut().expect("no slot is vacant");
            let victim = slot.at.page;
            if !std::mem::take(&mut slot.referenced) && !self.dirty.contains(&victim) {
                self.remove(victim);
            }
        }
        let index = self.vacant.pop().expect("just made room");
        self.slots[index] = Some(Slot { at, page, referenced: true });
        self.slot_of.insert(at.page, index);
    }

    pub fn remove(&mut self, page: u32) {
        if let Some(index) = self.slot_of.remove(&page) {
            self.slots[index] = None;
            self.vacant.push(index);
            self.dirty.remove(&page);
        }
    }

    pub fn is_half_dirty(&self) -> bool {
        self.dirty.len() >= self.slots.len() / 2
    }

    /// The dirty pages, in order.
    pub fn dirty(&self) -> impl Iterator<Item = (u32, Buf)> {
        self.dirty.iter().map(|&page| {
            let slot = self.slots[self.slot_of[&page]].as_ref().expect("dirty pages stay");
            (page, slot.page.block().clone())
        })
    }

    pub fn remove_dirty(&mut self) {
        std::mem::take(&mut self.dirty).into_iter().for_each(|page| self.remove(page));
    }

    pub fn mark_clean(&mut self) {
        self.dirty.clear();
    }
}
