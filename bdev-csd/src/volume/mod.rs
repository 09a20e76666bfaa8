//! An open file system, as it was last committed.
//!
//! Readers use the root in the committed superblock, and start over if a commit passes them. The one
//! writer is an [`Update`], which keeps the space map and the segments' summaries in step with the
//! block maps, and commits all three with one superblock.

mod summaries;
mod update;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use bdev::ReadFault;
use format::item::{Chunk, Key, KeyRange};
use format::{Ino, Layout, Superblock};
use protocol::command::Scanned;

use crate::error::Result;
use crate::media::Media;
use crate::space_map::SpaceMap;
use crate::tree::{Next, Tree, Walk};
pub use update::Update;

pub struct Volume {
    pub media: Rc<Media>,
    pub tree: Tree,
    pub layout: Layout,
    observer: RefCell<Option<Weak<dyn CommitObserver>>>,
    committed: Cell<Superblock>,
    /// The drive has restarted under the runtime, which may have missed the reply to the last update.
    pub resumed: Cell<bool>,
}

/// Keeps something that is derived from the tree up to date.
pub trait CommitObserver {
    /// A commit has just changed the items of these inodes, which come in no order.
    fn committed(&self, touched: Vec<Ino>);
}

impl Volume {
    pub fn new(
        media: Rc<Media>,
        superblock: Superblock,
        space: SpaceMap,
        cache_pages: usize,
    ) -> Volume {
        let layout = superblock.layout;
        let tree = Tree::new(media.clone(), layout.metadata, space, cache_pages);
        Volume {
            media,
            tree,
            layout,
            observer: RefCell::default(),
            committed: Cell::new(superblock),
            resumed: Cell::new(false),
        }
    }

    /// Loads the state that `superblock` names, and writes nothing.
    pub async fn load(
        media: Rc<Media>,
        superblock: Superblock,
        cache_pages: usize,
    ) -> Result<Volume> {
        let space = match read_space_map(&media, &superblock).await {
            Some(space) => space,
            None => {
                tracing::warn!("the space map is damaged; rebuilding it from the metadata");
                let (space, whole) = rebuild_space_map(&media, &superblock).await;
                whole.map(|()| space)?
            }
        };
        Ok(Volume::new(media, superblock, space, cache_pages))
    }

    /// As [`load`](Self::load), but a rebuilt space map takes for free what only damaged pages
    /// refer to. That must never reach the media.
    pub async fn salvage(media: Rc<Media>, superblock: Superblock, cache_pages: usize) -> Volume {
        let space = match read_space_map(&media, &superblock).await {
            Some(space) => space,
            None => rebuild_space_map(&media, &superblock).await.0,
        };
        Volume::new(media, superblock, space, cache_pages)
    }

    /// Tells `observer` of every commit, for as long as it lives.
    pub fn observe(&self, observer: Weak<dyn CommitObserver>) {
        let earlier = self.observer.replace(Some(observer));
        assert!(earlier.is_none(), "a volume has one observer");
    }

    pub fn superblock(&self) -> Superblock {
        self.committed.get()
    }

    /// Reads the committed tree, which may be done beside an [`Update`].
    pub async fn scan(&self, keys: &KeyRange, limit: usize) -> Result<Scanned> {
        loop {
            let Superblock { generation, root, .. } = self.superblock();
            let scanned = self.tree.scan(root, keys, limit).await;
            if self.superblock().generation == generation {
                return scanned;
            }
        }
    }

    /// Visits the committed items from the key `from` on. Each leaf is as of the latest commit.
    pub async fn sweep(
        &self,
        from: Vec<u8>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<Next>,
    ) -> Result<()> {
        let mut next = Some(from);
        while let Some(from) = &next {
            self.media.reactor.breathe().await;
            let Superblock { generation, root, .. } = self.superblock();
            let leaf = self.tree.leaf(root, from).await;
            if self.superblock().generation == generation {
                next = leaf?.sweep(from, &mut visit)?;
            }
        }
        Ok(())
    }
}

/// The stored space map, unless it is damaged or cannot be read.
pub async fn read_space_map(media: &Media, superblock: &Superblock) -> Option<SpaceMap> {
    let read = async || SpaceMap::read(media, superblock).await?.ok_or(ReadFault::Corrupt);
    match read().await {
        // A read that fails has been retried already.
        Err(ReadFault::Corrupt) => media.retrier.after(ReadFault::Corrupt, read).await.ok(),
        result => result.ok(),
    }
}

/// The map that the readable pages imply, and the first reason why it is not the whole truth.
async fn rebuild_space_map(media: &Media, superblock: &Superblock) -> (SpaceMap, Result<()>) {
    let (mut space, mut whole) = (SpaceMap::empty(superblock.layout), Ok(()));
    let mut walk = Walk::new(media, superblock.layout.metadata, superblock.root);
    while let Some(visit) = walk.next().await {
        if u64::from(visit.at.page) < superblock.layout.metadata.blocks {
            space.set_page(visit.at.page, true);
        }
        let counted = visit.page.and_then(|page| {
            for (key, value) in page.entries().filter(|_| page.level() == 0) {
                if let Key::Chunk(..) = Key::decode(key)? {
                    Chunk::decode(value)?
                        .pointers()
                        .try_for_each(|(_, at)| space.add(at).map(drop))?;
                }
            }
            Ok(())
        });
        whole = whole.and(counted);
    }
    (space.rebuilt(), whole)
}
