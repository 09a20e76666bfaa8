//! Visiting every page of a tree, damaged or not, straight from the media.

use format::Extent;
use format::item::KeyRange;
use format::page::PageRef;

use super::{Page, address, damaged, decode, name, read_page};
use crate::error::{Error, Result};
use crate::media::Media;

/// Gives each page before its children, and the leaves in the order of their keys.
pub struct Walk<'a> {
    media: &'a Media,
    region: Extent,
    /// Pages to visit, each with its keys and, but for the root, its level.
    stack: Vec<(PageRef, KeyRange, Option<u8>)>,
    from: &'a [u8],
}

pub struct Visit {
    pub at: PageRef,
    /// The keys that belong in or under the page.
    pub keys: KeyRange,
    pub page: Result<Page>,
}

impl<'a> Walk<'a> {
    pub fn new(media: &'a Media, region: Extent, root: PageRef) -> Walk<'a> {
        Walk { media, region, stack: vec![(root, Vec::new()..vec![u8::MAX; 32], None)], from: &[] }
    }

    /// Leaves out the pages whose keys are all below `from`.
    pub fn from(self, from: &'a [u8]) -> Walk<'a> {
        Walk { from, ..self }
    }

    pub fn is_done(&self) -> bool {
        self.stack.is_empty()
    }

    pub async fn next(&mut self) -> Option<Visit> {
        let (at, keys, level) = self.stack.pop()?;
        let page = self.read(at).await.and_then(|page| {
            let in_place = level
                .is_none_or(|level| page.level() == level && page.entry(0).0 == keys.start)
                && page.entry(page.count() - 1).0 < &keys.end[..];
            if in_place { Ok(page) } else { Err(damaged(at)) }
        });
        if let Some(page) = page.as_ref().ok().filter(|page| page.level() > 0) {
            let mut end = keys.end.clone();
            for (key, value) in (0..page.count()).rev().map(|index| page.entry(index)) {
                let keys = key.to_vec()..std::mem::replace(&mut end, key.to_vec());
                if &keys.end[..] > self.from {
                    self.stack.push((PageRef::from_value(value), keys, Some(page.level() - 1)));
                }
            }
        }
        Some(Visit { at, keys, page })
    }

    async fn read(&self, at: PageRef) -> Result<Page> {
        let block = address(self.region, at)?;
        let read = self.media.retrier.run(async || read_page(self.media, block, at).await).await;
        decode(at, read.map_err(|fault| Error::Unread(name(at), fault))?)
    }
}
