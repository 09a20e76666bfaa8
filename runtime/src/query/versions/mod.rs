//! The metadata locker: the versions of files that queries see.
//!
//! A close or an `fsync` *seals* a file, and its state then is its latest version. Nothing is kept
//! for a file that has not changed since. Otherwise a version is the file as it is now, except for
//! the blocks that have been replaced, whose old places are pinned here. A query keeps the version
//! that it is reading, however many later ones come, and even if the file is deleted. Where there is
//! no room for that, the version is *lost*: writers never wait for one, and never fail because of one.

mod describe;
pub mod keep;
mod preserve;
mod version;

use std::rc::Rc;

use bdev::Reservation;
use format::{BLOCK, Ino};
use protocol::command::Move;
use rustc_hash::FxHashMap;
use slab::Slab;
use smallvec::SmallVec;

use crate::Config;
use crate::engine::Engine;
use crate::space::Space;
use crate::state::State;
pub use describe::describe;
pub use preserve::{before_delete, before_resize, before_write};
use version::{Blocks, Held, Version};

type Ids = SmallVec<[usize; 2]>;

pub struct Versions {
    all: Slab<Version>,
    /// Oldest first. Only the last can be the latest.
    of_file: FxHashMap<Ino, Ids>,
    held: Held,
    /// Covers `held`, out of the budget for queries, of which it takes at most `most_bytes`.
    reserved: Reservation,
    most_bytes: u64,
    most_entries: usize,
    most_pages: usize,
    /// An empty map that has its memory already, so that a write and an `fsync` allocate nothing.
    spare: Blocks,
    pub lost: u64,
}

impl Versions {
    pub fn new(config: &Config) -> Versions {
        let most_entries = config.cache_bytes / 2 / version::ENTRY_BYTES;
        let most_pages = config.dirty_bytes / 4 / BLOCK;
        let reserved = config.query_memory.reserve(0).expect("nothing always fits");
        let most_bytes = config.query_memory.limit() / 2;
        let (all, of_file, held, spare, lost) = Default::default();
        Versions { all, of_file, held, reserved, most_bytes, most_entries, most_pages, spare, lost }
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// The files that have changed since their latest version.
    pub fn rewritten(&self) -> impl Iterator<Item = Ino> {
        let rewritten = self.all.iter().filter(|(_, version)| version.is_latest && version.is_old);
        rewritten.map(|(_, version)| version.ino)
    }

    /// All the versions of a file, of which the last is its latest. The file has `len` bytes now.
    fn with_latest(&mut self, ino: Ino, len: u64) -> Ids {
        let ids = self.of_file.entry(ino).or_default();
        if ids.last().is_none_or(|&last| !self.all[last].is_latest) {
            ids.push(self.all.insert(Version::new(ino, len, std::mem::take(&mut self.spare))));
        }
        SmallVec::from_slice(ids)
    }

    fn old_latest(&self, ino: Ino) -> Option<usize> {
        let last = self.of_file.get(&ino)?.last().copied();
        last.filter(|&id| self.all[id].is_latest && self.all[id].is_old)
    }

    /// Whether the file has changed since its latest version.
    pub fn is_rewritten(&self, ino: Ino) -> bool {
        self.old_latest(ino).is_some()
    }

    /// Makes the file's present state its latest version.
    pub fn seal(&mut self, space: &mut Space, ino: Ino) {
        let Some(id) = self.old_latest(ino) else { return };
        self.all[id].is_latest = false;
        self.drop_if_unused(space, id);
    }

    /// Comes when more users may be able to read a file. They must not see what it held before.
    pub fn withhold(&mut self, space: &mut Space, ino: Ino) {
        if let Some(id) = self.old_latest(ino).filter(|&id| self.all[id].len > 0) {
            self.lose(space, id);
        }
    }

    fn unpin(&mut self, space: &mut Space, id: usize) {
        self.all[id].readers -= 1;
        self.drop_if_unused(space, id);
    }

    fn drop_if_unused(&mut self, space: &mut Space, id: usize) {
        let version = &self.all[id];
        if version.readers > 0 || (version.is_latest && version.is_old) {
            return;
        }
        let mut version = self.all.remove(id);
        version.clear(&mut self.held, space);
        let ids = self.of_file.get_mut(&version.ino).expect("every version is listed");
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            self.of_file.remove(&version.ino);
        }
        self.spare = version.blocks;
        self.release_memory();
    }

    fn lose(&mut self, space: &mut Space, id: usize) {
        let version = &mut self.all[id];
        self.lost += u64::from(!std::mem::replace(&mut version.is_lost, true));
        version.clear(&mut self.held, space);
        self.release_memory();
    }

    fn release_memory(&mut self) {
        let bytes = self.held.bytes();
        if bytes != self.reserved.bytes() {
            assert!(self.reserved.resize(bytes), "what versions hold has been reserved");
        }
    }

    /// Loses a version if it has taken the last of the memory.
    fn keep_within_memory(&mut self, space: &mut Space, id: usize) {
        let bytes = self.held.bytes();
        let is_allowed = self.held.entries <= self.most_entries
            && self.held.pages <= self.most_pages
            && bytes <= self.most_bytes;
        if !is_allowed || !self.reserved.resize(bytes) {
            self.lose(space, id);
        }
    }

    /// Loses the largest versions until the rest take a quarter of the memory that they may. The
    /// drive's share of the budget is then free of them.
    pub fn shed_memory(&mut self, space: &mut Space) {
        let allowed = self.most_bytes / 4;
        if self.held.bytes() <= allowed {
            return;
        }
        let mut by_size: Vec<_> = self.all.iter().map(|(id, it)| (it.held().bytes(), id)).collect();
        by_size.sort_unstable();
        while self.held.bytes() > allowed
            && let Some((_, largest)) = by_size.pop()
        {
            self.lose(space, largest);
        }
    }

    /// Loses the largest versions until the rest pin no more than `bytes` of the main area, and says
    /// whether it had to.
    pub fn shed(&mut self, space: &mut Space, bytes: u64) -> bool {
        if space.kept <= bytes {
            return false;
        }
        let mut by_size: Vec<_> = self.all.iter().map(|(id, version)| (version.kept, id)).collect();
        by_size.sort_unstable();
        while space.kept > bytes
            && let Some((_, largest)) = by_size.pop()
        {
            self.lose(space, largest);
        }
        true
    }

    /// Follows a piece that has been copied.
    pub fn relocate(&mut self, space: &mut Space, moved: Move) {
        for &id in self.of_file.get(&moved.piece.ino).into_iter().flatten() {
            self.all[id].relocate(space, moved);
        }
    }
}

/// One version of a file, which is kept until this is dropped or the version is lost. The file
/// itself is not kept: it can leave the cache, and be deleted.
pub struct Pinned {
    engine: Rc<Engine>,
    pub ino: Ino,
    id: usize,
    pub len: u64,
}

impl Pinned {
    /// The memory of a pin and its version, before any block has been replaced.
    pub const BYTES: usize = size_of::<Pinned>() + size_of::<Version>() + 64;

    /// Pins the latest version of a cached file or directory.
    pub fn latest(engine: Rc<Engine>, ino: Ino) -> Pinned {
        let (id, len) = {
            let State { cache, versions, .. } = &mut *engine.state();
            let ids = versions.with_latest(ino, cache.held(ino).size.len);
            let id = *ids.last().expect("there is a latest");
            versions.all[id].readers += 1;
            (id, versions.all[id].len)
        };
        Pinned { engine, ino, id, len }
    }

    pub fn is_deleted(&self, versions: &Versions) -> bool {
        versions.all[self.id].is_deleted
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        {
            let state = &mut *self.engine.state();
            state.versions.unpin(&mut state.space, self.id);
        }
        self.engine.nudge();
    }
}
