//! The metadata tree: a copy-on-write B+ tree. A change writes new pages up to a new root, and the
//! old root stays whole until the superblock names the new one.
//!
//! Each parent holds the checksums of its children, so a page is verified whenever it is loaded. `edit`
//! applies a sorted batch in one pass, and `lost` takes over where a page is damaged. `scan` and
//! `sweep` read through the cache, while `walk` reads the media itself, for checks.

mod cache;
mod edit;
mod entries;
mod lost;
mod scan;
mod sweep;
#[cfg(test)]
mod tests;
mod walk;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bdev::{Buf, BufMut, ReadFault};
use format::page::PageRef;
use format::{DeviceBlock, Extent, Ino, checksum};
use protocol::command::OnDamage;
use rustc_hash::FxHashSet;

use crate::error::{Error, Result};
use crate::media::Media;
use crate::space_map::SpaceMap;
use cache::Cache;
pub use edit::Edit;
pub use sweep::Next;
pub use walk::Walk;

/// Stands for the checksum of a damaged page that has missed edits.
const GIVEN_UP: u32 = u32::from_le_bytes(*b"lost");

pub type Page = format::page::Page<Buf>;

/// The pages of the tree, in the cache or on the media. Whoever calls says which root is meant.
pub struct Tree {
    media: Rc<Media>,
    region: Extent,
    cache: RefCell<Cache>,
    pub space: RefCell<SpaceMap>,
    /// Counts commits. Each one lets the pages of the root before it be overwritten.
    commits: Cell<u64>,
    /// No page that is on the media has held an inode from this one on.
    pub next_ino: Cell<Ino>,
    /// What the running update does about a page that it cannot read.
    pub on_damage: Cell<OnDamage>,
    /// The pages found damaged, with their checksums. Later updates go round them without delay.
    damaged: RefCell<FxHashSet<(u32, u32)>>,
    /// An edit has left a damaged page with no keys, so the tree has stopped naming it there.
    has_shed_damage: Cell<bool>,
    /// The inodes whose edits have been dropped, because their pages are damaged.
    missed: RefCell<Vec<Ino>>,
}

impl Tree {
    pub fn new(media: Rc<Media>, region: Extent, space: SpaceMap, cache_pages: usize) -> Tree {
        let cache = RefCell::new(Cache::new(cache_pages));
        Tree {
            media,
            region,
            cache,
            space: RefCell::new(space),
            commits: Cell::new(0),
            next_ino: Cell::new(Ino::END),
            on_damage: Cell::default(),
            damaged: RefCell::default(),
            has_shed_damage: Cell::new(false),
            missed: RefCell::default(),
        }
    }

    pub async fn load(&self, at: PageRef) -> Result<Page> {
        if let Some(page) = self.cache.borrow_mut().get(at) {
            return Ok(page);
        }
        let commits = self.commits.get();
        let block = address(self.region, at)?;
        let read = read_page(&self.media, block, at).await;
        let bytes = match read {
            Err(fault) if commits == self.commits.get() => {
                Box::pin(self.reread(block, at, fault)).await?
            }
            read => read.map_err(|_| damaged(at))?,
        };
        // After a commit this page, or one below it, may have been used again. That is no fault of
        // the device: the caller sees the commit too, and starts over from the new root.
        if commits != self.commits.get() {
            return Err(damaged(at));
        }
        let page = decode(at, bytes)?;
        self.cache.borrow_mut().insert_clean(at, page.clone());
        Ok(page)
    }

    async fn reread(&self, block: DeviceBlock, at: PageRef, fault: ReadFault) -> Result<BufMut> {
        let is_known = at.crc == GIVEN_UP || self.damaged.borrow().contains(&(at.page, at.crc));
        let on_damage = if is_known { OnDamage::GiveUp } else { self.on_damage.get() };
        let read = async || read_page(&self.media, block, at).await;
        let result = self.media.reread(name(at), fault, on_damage, read).await;
        if let Err(Error::Damaged(_)) = result {
            self.damaged.borrow_mut().insert((at.page, at.crc));
        }
        result
    }

    async fn load_child(&self, parent: &Page, at: PageRef) -> Result<Page> {
        let page = self.load(at).await?;
        if page.level() + 1 == parent.level() { Ok(page) } else { Err(damaged(at)) }
    }

    /// Reads several pages at once. Whatever fails here fails again when it is needed.
    async fn prefetch(&self, mut pages: Vec<PageRef>) {
        pages.retain(|&at| self.cache.borrow_mut().get(at).is_none());
        pages.retain(|&at| address(self.region, at).is_ok());
        pages.truncate(self.cache.borrow().capacity() / 4);
        let commits = self.commits.get();
        let blocks = pages.iter().map(|at| self.region.start.plus(at.page.into()));
        let mut reads = self.media.read_ahead(blocks);
        for &at in &pages {
            if let Some(Ok(block)) = reads.next().await
                && checksum(&block) == at.crc
                && let Ok(page) = decode(at, block)
                && commits == self.commits.get()
            {
                self.cache.borrow_mut().insert_clean(at, page);
            }
            self.media.reactor.breathe().await;
        }
    }

    /// Gives a place to a block that holds an encoded page.
    async fn store(&self, block: BufMut) -> Result<PageRef> {
        let at = PageRef { page: self.space.borrow_mut().allocate_page()?, crc: checksum(&block) };
        self.cache.borrow_mut().insert_dirty(at, Page::encoded(block.freeze()));
        if self.cache.borrow().is_half_dirty() {
            self.write_back().await?;
        }
        Ok(at)
    }

    fn free(&self, at: PageRef) {
        self.cache.borrow_mut().remove(at.page);
        self.space.borrow_mut().set_page(at.page, false);
    }

    /// Writes the new pages. No committed root refers to them, so this is safe at any time.
    pub async fn write_back(&self) -> Result<()> {
        let place = |(page, block): (u32, Buf)| (self.region.start.plus(page.into()), block);
        let blocks: Vec<_> = self.cache.borrow().dirty().map(place).collect();
        self.media.write_blocks(&blocks).await?;
        self.cache.borrow_mut().mark_clean();
        Ok(())
    }

    /// Whether an edit has taken a damaged page out of the tree since the last call. The space map
    /// still counts that page, and all that it referred to.
    pub fn take_shed_damage(&self) -> bool {
        self.has_shed_damage.take()
    }

    /// The inodes that have missed edits since the last call, with repeats.
    pub fn take_missed(&self) -> Vec<Ino> {
        self.missed.take()
    }

    /// Forgets all that has been changed since the last commit.
    pub fn roll_back(&self) {
        self.has_shed_damage.set(false);
        self.cache.borrow_mut().remove_dirty();
        self.space.borrow_mut().roll_back();
    }

    /// A superblock now names the newest root.
    pub fn committed(&self) {
        self.commits.update(|commits| commits + 1);
        self.space.borrow_mut().committed();
    }
}

fn name(at: PageRef) -> String {
    format!("metadata page {}", at.page)
}

fn damaged(at: PageRef) -> Error {
    Error::Damaged(name(at))
}

fn address(region: Extent, at: PageRef) -> Result<DeviceBlock> {
    Some(region.start.plus(at.page.into()))
        .filter(|&block| region.contains(block))
        .ok_or_else(|| damaged(at))
}

/// Reads the page `at` from `block`, once, and verifies it.
pub async fn read_page(
    media: &Media,
    block: DeviceBlock,
    at: PageRef,
) -> std::result::Result<BufMut, ReadFault> {
    let bytes = media.read_block(block).await?;
    if checksum(&bytes) == at.crc { Ok(bytes) } else { Err(ReadFault::Corrupt) }
}

fn decode(at: PageRef, block: BufMut) -> Result<Page> {
    Page::decode(block.freeze()).map_err(|_| damaged(at))
}
