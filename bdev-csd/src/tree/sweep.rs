//! Going through many items in order, a leaf at a time, without copying them.

use format::page::PageRef;

use super::{Page, Tree};
use crate::error::Result;

/// The leaves that are read at once when one is missing.
const READ_AHEAD: usize = 32;

/// What a sweep does after an item.
pub enum Next {
    Item,
    /// It goes on from this key, which is above the item's.
    Seek(Vec<u8>),
    Stop,
}

/// A leaf, and the first key of the one after it.
pub struct Leaf {
    page: Page,
    end: Option<Vec<u8>>,
}

impl Tree {
    /// The leaf where `key` belongs. The pages under `root` must not be reused meanwhile.
    pub async fn leaf(&self, root: PageRef, key: &[u8]) -> Result<Leaf> {
        let (mut page, mut bound) = (self.load(root).await?, None);
        while page.level() > 0 {
            let index = page.search(key).unwrap_or_else(|above| above.saturating_sub(1));
            let child = |index| PageRef::from_value(page.entry(index).1);
            if page.level() == 1 && self.cache.borrow_mut().get(child(index)).is_none() {
                self.prefetch((index..page.count()).take(READ_AHEAD).map(child).collect()).await;
            }
            let below = self.load_child(&page, child(index)).await?;
            let above = std::mem::replace(&mut page, below);
            if index + 1 < above.count() {
                bound = Some((above, index + 1));
            }
        }
        Ok(Leaf { page, end: bound.map(|(page, index)| page.entry(index).0.to_vec()) })
    }
}

impl Leaf {
    /// Visits the items from `from` on. Gives the key to go on from, unless the sweep has ended.
    pub fn sweep(
        self,
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<Next>,
    ) -> Result<Option<Vec<u8>>> {
        let position = |key: &[u8]| self.page.search(key).unwrap_or_else(|above| above);
        let mut index = position(from);
        while index < self.page.count() {
            let (key, value) = self.page.entry(index);
            index = match visit(key, value)? {
                Next::Item => index + 1,
                Next::Seek(key) if self.end.as_ref().is_some_and(|end| key >= *end) => {
                    return Ok(Some(key));
                }
                Next::Seek(key) => position(&key).max(index + 1),
                Next::Stop => return Ok(None),
            };
        }
        Ok(self.end)
    }
}
