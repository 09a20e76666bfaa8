//! Applying a sorted batch of edits in one pass, which rewrites each page that they touch once.

use format::item::{Key, KeyRange};
use format::page::{self, CAPACITY, PageRef};

use super::entries::Entries;
use super::lost::LostPage;
use super::{Page, Tree};
use crate::error::{Error, Result};

/// A change to one key, present or not, or to every key present in a range.
pub struct Edit<A> {
    key: Vec<u8>,
    end: Option<Vec<u8>>,
    action: A,
    decides: fn(&A) -> Option<KeyRange>,
}

impl<A> Edit<A> {
    pub fn key(key: Key<'_>, action: A) -> Edit<A> {
        Edit { key: key.encode(), end: None, action, decides: |_| None }
    }

    pub fn range(keys: KeyRange, action: A) -> Edit<A> {
        Edit { key: keys.start, end: Some(keys.end), action, decides: |_| None }
    }

    /// Lets the edit take effect even if its page is damaged. `decides` gives the keys, the edit's
    /// own among them, whose old items are known to be absent or not to matter. It is called only
    /// for a damaged page, and after the earlier edits of the batch have been applied.
    pub fn deciding(self, decides: fn(&A) -> Option<KeyRange>) -> Edit<A> {
        Edit { decides, ..self }
    }

    pub(super) fn decided(&self) -> Option<KeyRange> {
        (self.decides)(&self.action)
    }

    pub(super) fn first_key(&self) -> &[u8] {
        &self.key
    }

    /// Applies the edit where there is no old item, and appends the new one, if any, to `out`.
    pub(super) fn apply_to_nothing(
        &self,
        apply: &mut impl Apply<A>,
        out: &mut Entries,
    ) -> Result<()> {
        let mut value = Vec::new();
        if self.end.is_none() && apply(&self.action, &self.key, None, &mut value)? {
            out.push(&self.key, &value);
        }
        Ok(())
    }

    /// The inode that the edit is about, if any. No range spans two.
    pub fn owner(&self) -> Option<format::Ino> {
        Key::owner(&self.key)
    }

    /// Whether the edit concerns `key` or any above it.
    pub(super) fn reaches(&self, key: &[u8]) -> bool {
        self.end.as_deref().map_or(&self.key[..] >= key, |end| end > key)
    }
}

/// Carries out an action, given the key and its old value. It appends the new value to its last
/// argument and gives true, or gives false to leave no item.
pub trait Apply<A>: FnMut(&A, &[u8], Option<&[u8]>, &mut Vec<u8>) -> Result<bool> {}
impl<A, F: FnMut(&A, &[u8], Option<&[u8]>, &mut Vec<u8>) -> Result<bool>> Apply<A> for F {}

impl Tree {
    /// Makes a tree of one item, and gives its root.
    pub async fn plant(&self, key: Key<'_>, value: &[u8]) -> Result<PageRef> {
        let mut entries = Entries::default();
        entries.push(&key.encode(), value);
        self.store_root(0, entries).await
    }

    /// Applies `edits`, which are sorted and do not overlap, and gives the new root.
    pub async fn edit<A>(
        &self,
        root: PageRef,
        edits: &[Edit<A>],
        mut apply: impl Apply<A>,
    ) -> Result<PageRef> {
        debug_assert!(edits.windows(2).all(|pair| !pair[0].reaches(&pair[1].key)));
        if edits.is_empty() {
            return Ok(root);
        }
        let (page, mut entries) = (self.load(root).await?, Entries::default());
        self.rewrite(root, &page, None, edits, &mut apply, &mut entries).await?;
        self.store_root(page.level(), entries).await
    }

    /// Stores the top level, with as many levels more or fewer as leave one page.
    async fn store_root(&self, mut level: u8, mut entries: Entries) -> Result<PageRef> {
        while level == 0 || entries.len() > 1 {
            let mut parents = Entries::default();
            self.store_level(level, &mut entries, &mut parents).await?;
            (level, entries) = (level + 1, parents);
        }
        if entries.len() == 0 {
            return Err(Error::Damaged("the root directory".into()));
        }
        let mut root = PageRef::from_value(entries.get(0).1);
        loop {
            let page = self.load(root).await?;
            if page.level() == 0 || page.count() > 1 {
                return Ok(root);
            }
            self.free(root);
            root = PageRef::from_value(page.entry(0).1);
        }
    }

    /// Moves `entries` into new pages, and appends an entry for each page to `parents`.
    pub(super) async fn store_level(
        &self,
        level: u8,
        entries: &mut Entries,
        parents: &mut Entries,
    ) -> Result<()> {
        for range in entries.pages() {
            let (mut block, first_key) = (self.media.block(), entries.get(range.start).0);
            page::encode(&mut block, level, range.map(|index| entries.get(index)));
            parents.push(first_key, &self.store(block).await?.to_bytes());
            self.media.reactor.breathe().await;
        }
        entries.truncate(0);
        Ok(())
    }

    /// Frees `page`, and appends its edited entries to `out`. Its keys are below `bound`.
    async fn rewrite<A>(
        &self,
        at: PageRef,
        page: &Page,
        bound: Option<&[u8]>,
        edits: &[Edit<A>],
        apply: &mut impl Apply<A>,
        out: &mut Entries,
    ) -> Result<()> {
        self.free(at);
        if page.level() == 0 || edits.is_empty() {
            return self.merge(page, edits, apply, out).await;
        }
        Box::pin(self.rewrite_children(page, bound, edits, apply, out)).await
    }

    async fn rewrite_children<A>(
        &self,
        page: &Page,
        bound: Option<&[u8]>,
        edits: &[Edit<A>],
        apply: &mut impl Apply<A>,
        out: &mut Entries,
    ) -> Result<()> {
        let child = |index| PageRef::from_value(page.entry(index).1);
        let shares = share_out(page, edits);
        let touched = (0..page.count()).filter(|&index| !shares[index].is_empty());
        self.prefetch(touched.map(child).collect()).await;

        // The entries of neighbouring children are pooled, which merges pages as well as splits.
        let (level, mut pooled) = (page.level() - 1, Entries::default());
        for (index, edits) in shares.into_iter().enumerate() {
            if edits.is_empty() && !pooled.is_sparse() {
                self.store_level(level, &mut pooled, out).await?;
                let (key, value) = page.entry(index);
                out.push(key, value);
                continue;
            }
            let bound =
                if index + 1 < page.count() { Some(page.entry(index + 1).0) } else { bound };
            let Some(below) = self.load_to_edit(page, child(index)).await? else {
                self.store_level(level, &mut pooled, out).await?;
                let lost = LostPage { at: child(index), level, start: page.entry(index).0, bound };
                Box::pin(self.edit_lost(lost, edits, apply, out)).await?;
                continue;
            };
            self.rewrite(child(index), &below, bound, edits, apply, &mut pooled).await?;
            if pooled.size() > 16 * CAPACITY {
                self.store_level(level, &mut pooled, out).await?;
            }
        }
        let left = out.len().checked_sub(1).map(|last| PageRef::from_value(out.get(last).1));
        if let Some(left) = left.filter(|_| pooled.is_sparse())
            && let Some(below) = self.load_to_edit(page, left).await?
        {
            out.truncate(out.len() - 1);
            let right = std::mem::take(&mut pooled);
            self.rewrite(left, &below, None, &[], apply, &mut pooled).await?;
            pooled.append(&right);
        }
        self.store_level(level, &mut pooled, out).await
    }

    /// Appends the entries of `page`, as `edits` leave them, to `out`. One leaf may get a whole batch,
    /// as the last does when files are made or appended to.
    async fn merge<A>(
        &self,
        page: &Page,
        edits: &[Edit<A>],
        apply: &mut impl Apply<A>,
        out: &mut Entries,
    ) -> Result<()> {
        self.media.reactor.breathe().await;
        let (mut old, mut value) = (page.entries().peekable(), Vec::new());
        for (count, edit) in edits.iter().enumerate() {
            if count % 64 == 63 {
                self.media.reactor.breathe().await;
            }
            while let Some((key, value)) = old.next_if(|(key, _)| *key < &edit.key[..]) {
                out.push(key, value);
            }
            let mut change = |key: &[u8], old: Option<&[u8]>| -> Result<()> {
                value.clear();
                if apply(&edit.action, key, old, &mut value)? {
                    out.push(key, &value);
                }
                Ok(())
            };
            if edit.end.is_none() {
                change(
                    &edit.key,
                    old.next_if(|(key, _)| *key == edit.key).map(|(_, value)| value),
                )?;
            }
            while let Some((key, value)) = old.next_if(|(key, _)| edit.reaches(key)) {
                change(key, Some(value))?;
            }
        }
        old.for_each(|(key, value)| out.push(key, value));
        Ok(())
    }

    /// A child of `parent`, or `None` if it has proved to be damaged.
    async fn load_to_edit(&self, parent: &Page, at: PageRef) -> Result<Option<Page>> {
        match self.load_child(parent, at).await {
            Err(Error::Damaged(_)) => Ok(None),
            result => result.map(Some),
        }
    }
}

/// The edits that concern each child of `page`. A range may concern several.
fn share_out<'a, A>(page: &Page, mut edits: &'a [Edit<A>]) -> Vec<&'a [Edit<A>]> {
    let mut shares = vec![&edits[..0]; page.count()];
    let mut child = 0;
    while let Some(first) = edits.first() {
        child = child.max(page.search(&first.key).unwrap_or_else(|above| above.saturating_sub(1)));
        if child + 1 == page.count() {
            shares[child] = edits;
            break;
        }
        let next = page.entry(child + 1).0;
        let count = edits.partition_point(|edit| &edit.key[..] < next);
        shares[child] = &edits[..count];
        edits = &edits[count - usize::from(edits[count - 1].reaches(next))..];
        child += 1;
    }
    shares
}
