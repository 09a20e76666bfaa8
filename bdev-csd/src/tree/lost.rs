//! Editing the keys of a page that is damaged.
//!
//! Failing the edit would fail every recovery too, so one page would cost the whole file system.
//! Instead the parent goes on naming the damaged page for the keys whose items are unknown, and
//! those give errors. Keys that the edits decide without the old items get sound pages. That is how
//! a damaged file can be emptied and written again, or appended to.

use format::item::Key;
use format::page::PageRef;

use super::edit::{Apply, Edit};
use super::entries::Entries;
use super::{GIVEN_UP, Tree};
use crate::error::Result;

/// A child that has proved to be damaged.
pub struct LostPage<'a> {
    pub at: PageRef,
    pub level: u8,
    /// Its first key.
    pub start: &'a [u8],
    /// The first key of the page after it.
    pub bound: Option<&'a [u8]>,
}

impl Tree {
    /// Appends to `out` the entries that take the place of `lost` once `edits` are applied.
    pub(super) async fn edit_lost<A>(
        &self,
        lost: LostPage<'_>,
        edits: &[Edit<A>],
        apply: &mut impl Apply<A>,
        out: &mut Entries,
    ) -> Result<()> {
        if edits.is_empty() {
            out.push(lost.start, &lost.at.to_bytes());
            return Ok(());
        }
        // Should the page ever read correctly again, it must not pass for up to date.
        let given_up = PageRef { crc: GIVEN_UP, ..lost.at }.to_bytes();
        let unused_from = Key::Inode(self.next_ino.get()).encode();
        let is_old =
            |edit: &Edit<A>| edit.first_key() < &unused_from[..] || edit.first_key() <= lost.start;
        let (old, new) = edits.split_at(edits.partition_point(is_old));

        // Every key below `unknown` is in `out` or in `known`, or is known to have no item.
        let mut unknown = lost.start.to_vec();
        let mut known = Entries::default();
        let mut dropped = Vec::new();
        for edit in old {
            match edit.decided() {
                Some(keys) if keys.start <= unknown => {
                    edit.apply_to_nothing(apply, &mut known)?;
                    unknown = unknown.max(keys.end);
                }
                None if !edit.reaches(&unknown) => edit.apply_to_nothing(apply, &mut known)?,
                Some(keys) if self.can_spare_pages() => {
                    // Only an item can end a run of unknown keys, since no page is empty.
                    let mut item = Entries::default();
                    edit.apply_to_nothing(apply, &mut item)?;
                    if item.len() == 0 {
                        dropped.push(edit);
                    } else {
                        self.store_subtree(lost.level, std::mem::replace(&mut known, item), out)
                            .await?;
                        out.push(&std::mem::replace(&mut unknown, keys.end), &given_up);
                    }
                }
                _ => dropped.push(edit),
            }
        }

        let mut fresh = Entries::default();
        for edit in new {
            edit.apply_to_nothing(apply, &mut fresh)?;
        }
        let bound = if fresh.len() > 0 { Some(fresh.get(0).0) } else { lost.bound };
        if bound.is_none_or(|bound| &unknown[..] < bound) {
            self.store_subtree(lost.level, std::mem::take(&mut known), out).await?;
            out.push(&unknown, &given_up);
        } else {
            self.has_shed_damage.set(true);
        }
        known.append(&fresh);
        tracing::error!(
            "metadata page {} is damaged, so {} changes to it are lost; `csdfs fsck` names the files",
            lost.at.page,
            dropped.len()
        );
        self.missed.borrow_mut().extend(dropped.into_iter().filter_map(Edit::owner));
        self.store_subtree(lost.level, known, out).await
    }

    /// Dividing a damaged page's keys takes pages that the runtime has not set aside.
    fn can_spare_pages(&self) -> bool {
        self.space.borrow().pages_available() > self.region.blocks / 8
    }

    /// Stores `items` under pages of `level`, and appends an entry for each of those to `out`.
    async fn store_subtree(&self, level: u8, mut items: Entries, out: &mut Entries) -> Result<()> {
        for level in 0..level {
            let mut parents = Entries::default();
            self.store_level(level, &mut items, &mut parents).await?;
            items = parents;
        }
        self.store_level(level, &mut items, out).await
    }
}
