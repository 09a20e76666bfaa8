//! The cached names of one directory, which override those in the drive's tree.

use std::collections::BTreeMap;
use std::ops::Bound;

use format::item::{self, Key};
use format::{DirEntry, Malformed, Seq, Target};
use protocol::command::Scanned;
use smallvec::SmallVec;

use super::tenure::Tenure;

/// Most names are short enough to lie in the nodes of the map, so a search follows no pointers.
pub type Name = SmallVec<[u8; 24]>;

pub struct Directory {
    /// `None` is a name that is known to be absent.
    entries: BTreeMap<Name, (Option<Target>, Tenure)>,
    /// Whether `entries` lacks no name.
    complete: bool,
    /// No name up to this one exists, so a listing skips the removed names that `entries` has there.
    absent_through: Option<Box<[u8]>>,
}

impl Directory {
    pub(super) fn new(is_empty: bool) -> Directory {
        Directory { entries: BTreeMap::new(), complete: is_empty, absent_through: None }
    }

    pub(super) fn caches_nothing(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether a name that is not cached is sure to be absent.
    pub fn is_complete(&self) -> bool {
        self.complete
    }

    /// What a name refers to, if that is cached.
    pub fn cached(&self, name: &[u8]) -> Option<Option<Target>> {
        self.entries.get(name).map(|&(target, _)| target)
    }

    pub(super) fn entry_mut(&mut self, name: &[u8]) -> Option<(Option<Target>, &mut Tenure)> {
        self.entries.get_mut(name).map(|(target, tenure)| (*target, tenure))
    }

    /// Sets a name, and says whether it is new to the cache.
    pub(super) fn set(&mut self, name: &[u8], target: Option<Target>, lap: u32) -> bool {
        if target.is_some() && self.absent_through.as_deref().is_some_and(|last| name <= last) {
            let mut below =
                self.entries.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(name)));
            self.absent_through = below.next_back().map(|(name, _)| name[..].into());
        }
        let before = self.entries.len();
        self.entries.entry(Name::from_slice(name)).or_insert((target, Tenure::new(lap))).0 = target;
        self.entries.len() > before
    }

    /// Drops a name if it `may_go`, and says whether it is out of the cache.
    pub(super) fn evict(&mut self, name: &[u8], may_go: impl Fn(Tenure) -> bool) -> bool {
        if self.entries.get(name).is_some_and(|&(_, tenure)| !may_go(tenure)) {
            return false;
        }
        self.complete &= self.entries.remove(name).is_none_or(|(target, _)| target.is_none());
        true
    }

    /// The names after `after` about which the drive's tree is out of date.
    pub fn changed_after<'a>(
        &'a self,
        after: &[u8],
        checkpointed: Seq,
    ) -> impl Iterator<Item = &'a Name> + use<'a> {
        let later = self.entries.range::<[u8], _>((Bound::Excluded(after), Bound::Unbounded));
        later.filter(move |(_, (_, tenure))| tenure.is_pinned(checkpointed)).map(|(name, _)| name)
    }

    /// Moves the start of a listing past the names that are known to be gone.
    pub fn skip_absent(&self, after: &mut Vec<u8>) {
        if let Some(absent) = self.absent_through.as_deref().filter(|&it| *it > after[..]) {
            *after = absent.to_vec();
        }
    }

    /// Lays the cached names over a scan of the drive's. It also gives the last name that the scan
    /// covered, if the drive has more.
    pub fn overlay(
        &mut self,
        after: &[u8],
        scanned: &Scanned,
        limit: usize,
    ) -> Result<(Vec<DirEntry>, Option<Vec<u8>>), Malformed> {
        let Directory { entries: cached, absent_through, .. } = self;
        let (mut merged, mut last) = (BTreeMap::new(), None);
        for (key, value) in &scanned.items {
            let Key::Entry(_, name) = Key::decode(key)? else { return Err(Malformed("key")) };
            last = Some(name).filter(|_| scanned.more);
            if !cached.contains_key(name) {
                merged.insert(name, item::decode_entry(value)?);
            }
        }
        let covered = cached.range::<[u8], _>((
            Bound::Excluded(after),
            last.map_or(Bound::Unbounded, Bound::Included),
        ));
        merged.extend(
            covered.filter_map(|(name, &(target, _))| Some((&**name, target?))).take(limit),
        );
        // A directory that is used as a queue is listed from its start after each removal.
        if after <= absent_through.as_deref().unwrap_or_default() {
            let end = match merged.first_key_value() {
                Some((&first, _)) => Bound::Excluded(first),
                None => last.map_or(Bound::Unbounded, Bound::Included),
            };
            let removed = cached.range::<[u8], _>((Bound::Excluded(after), end)).next_back();
            if let Some((name, _)) = removed.filter(|_| limit > 0) {
                *absent_through = Some(name[..].into());
            }
        }
        let entries = merged
            .into_iter()
            .take(limit)
            .map(|(name, target)| DirEntry { name: name.to_vec(), target });
        Ok((entries.collect(), last.map(<[u8]>::to_vec)))
    }
}
