//! Reading a range of keys.

use format::item::KeyRange;
use format::page::PageRef;
use protocol::command::Scanned;

use super::{Page, Tree};
use crate::error::Result;

impl Tree {
    /// The first `limit` items of `keys`. The pages under `root` must not be reused meanwhile.
    pub async fn scan(&self, root: PageRef, keys: &KeyRange, limit: usize) -> Result<Scanned> {
        let first = |page: &Page| match page.search(&keys.start) {
            Err(above) if page.level() > 0 => above.saturating_sub(1),
            Ok(index) | Err(index) => index,
        };
        let root = self.load(root).await?;
        let mut path = vec![(first(&root), root)];
        let mut scanned = Scanned::default();
        while let Some((index, page)) = path.last_mut() {
            if *index == page.count() {
                path.pop();
                continue;
            }
            *index += 1;
            let (key, value) = page.entry(*index - 1);
            if key >= &keys.end[..] {
                break;
            } else if scanned.items.len() == limit {
                scanned.more = true;
                break;
            } else if page.level() == 0 {
                scanned.items.push((key.to_vec(), value.to_vec()));
            } else {
                let child = self.load_child(page, PageRef::from_value(value)).await?;
                path.push((first(&child), child));
            }
        }
        Ok(scanned)
    }
}
