//! The metadata tree: a copy-on-write B+ tree. A change writes new pages up to a new root, and the
//! old root stays whole until the superblock names the new one.

mod cache;
mod edit;
mod entries;
mod scan;
mod sweep;
#[cfg(test)]
mod tests;
mod walk;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bdev::{Buf, BufMut};
use format::page::PageRef;
use format::{DeviceBlock, Extent, Ino, checksum};

use crate::error::{Error, Result};
use crate::media::Media;
use crate::space_map::SpaceMap;
use cache::Cache;
pub use edit::Edit;
pub use sweep::Next;
pub use walk::Walk;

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
        }
    }

    pub async fn load(&self, at: PageRef) -> Result<Page> {
        if let Some(page) = self.cache.borrow_mut().get(at) {
            return Ok(page);
        }
        let commits = self.commits.get();
        let page = check_page(at, self.media.read_block(address(self.region, at)?).await?)?;
        if commits == self.commits.get() {
            self.cache.borrow_mut().insert_clean(at, page.clone());
        }
        Ok(page)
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
                && let Ok(page) = check_page(at, block)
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

    /// A superblock now names the newest root.
    pub fn committed(&self) {
        self.commits.update(|commits| commits + 1);
        self.space.borrow_mut().committed();
    }
}

fn damaged(at: PageRef) -> Error {
    Error::Damaged(format!("metadata page {}", at.page))
}

fn address(region: Extent, at: PageRef) -> Result<DeviceBlock> {
    Some(region.start.plus(at.page.into()))
        .filter(|&block| region.contains(block))
        .ok_or_else(|| damaged(at))
}

fn check_page(at: PageRef, block: BufMut) -> Result<Page> {
    if checksum(&block) != at.crc {
        return Err(damaged(at));
    }
    Page::decode(block.freeze()).map_err(|_| damaged(at))
}
