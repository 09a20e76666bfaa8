//! What the kernel caches of a mounted file system, and keeping that right.
//!
//! The kernel follows its own changes. Any other change leaves notices, which the mount passes on
//! to the kernel, and returns only once they have been. The mount's requests never wait for a
//! notice, so the kernel can always finish what a notice has to wait for.

mod known;
mod mount;

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use bdev::Event;
use format::Ino;
use format::queue::Notice;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::state::{State, Step};
use known::Known;
pub use mount::Mount;

/// The most notices in one batch.
const BATCH: usize = 256;

/// Who asks for something.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Client,
    Kernel,
}

#[derive(Default)]
pub struct Mirror {
    mounted: bool,
    /// The running operation is the kernel's own.
    muted: bool,
    known: Known,
    files: FxHashMap<Ino, Handles>,
    waiting: VecDeque<Notice>,
    /// Notices ever posted, and those of them that the kernel has had.
    posted: u64,
    passed_on: u64,
    /// Notified when either count changes.
    news: Rc<Event>,
}

/// The mount's descriptors of one file.
#[derive(Default)]
struct Handles {
    all: u32,
    /// Only through one of these can a mapping make a page dirty.
    writable: u32,
    cached: bool,
}

impl Mirror {
    /// Whether the kernel may still name `ino`.
    pub fn knows(&self, ino: Ino) -> bool {
        self.mounted && self.known.lookups(ino) > 0
    }

    /// Whether the kernel caches pages of `ino`.
    pub fn caches(&self, ino: Ino) -> bool {
        self.mounted && self.files.get(&ino).is_some_and(|handles| handles.cached)
    }

    pub fn is_mounted(&self) -> bool {
        self.mounted
    }

    fn listens(&self) -> bool {
        self.mounted && !self.muted
    }

    fn post(&mut self, notice: Notice) {
        self.waiting.push_back(notice);
        self.posted += 1;
        self.news.notify();
    }

    pub fn attrs_change(&mut self, ino: Ino) {
        if self.listens() && self.known.trust(ino, false) {
            self.post(Notice::Attrs(ino));
        }
    }

    /// The kernel is not told to remember that a name is free, so a new one needs no notice.
    pub fn name_goes(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        if self.listens() && self.knows(dir) && self.knows(ino) {
            self.post(Notice::Entry(dir, name.to_vec()));
        }
    }

    pub fn contents_change(&mut self, ino: Ino, bytes: Range<u64>, grows: bool) {
        if self.listens() && self.caches(ino) {
            self.drop_pages(ino, bytes);
            if grows {
                self.post(Notice::Grown(ino));
            }
        }
    }

    fn drop_pages(&mut self, ino: Ino, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.post(Notice::Pages { ino, offset: bytes.start, len: bytes.end - bytes.start });
        }
    }

    fn may_be_dirty(&self, ino: Ino) -> bool {
        self.caches(ino) && self.files[&ino].writable > 0
    }

    /// Counts a descriptor of the mount's.
    pub fn open(&mut self, ino: Ino, writable: bool) {
        let handles = self.files.entry(ino).or_default();
        handles.all += 1;
        handles.writable += u32::from(writable);
    }

    /// With the last of them go the file's mappings, and the next open empties its page cache.
    pub fn close(&mut self, ino: Ino, writable: bool) {
        let handles = self.files.get_mut(&ino).expect("the descriptor was counted");
        handles.all -= 1;
        handles.writable -= u32::from(writable);
        if handles.all == 0 {
            self.files.remove(&ino);
        }
    }
}

/// Runs an operation that may change what the kernel caches.
pub async fn change<T>(
    engine: &Engine,
    caller: Caller,
    mut operation: impl FnMut(&mut State) -> Step<T>,
) -> Result<T, Errno> {
    let result = engine
        .run(|state| {
            state.mirror.muted = caller == Caller::Kernel;
            let step = operation(state);
            state.mirror.muted = false;
            step
        })
        .await;
    if caller == Caller::Client {
        settle(engine).await;
    }
    result
}

/// Waits until the kernel has had every notice so far. That includes the notices of others, since a
/// change posts none for what an earlier one has already made void.
async fn settle(engine: &Engine) {
    let pending = {
        let mirror = &engine.state().mirror;
        (mirror.passed_on < mirror.posted).then(|| (mirror.posted, mirror.news.clone()))
    };
    if let Some((posted, news)) = pending {
        news.until(|| engine.state().mirror.passed_on >= posted).await;
    }
}

/// Fetches whatever programs have stored into mappings of `bytes`, before a client uses those.
pub async fn write_back(engine: &Engine, caller: Caller, ino: Ino, bytes: Range<u64>) {
    if caller == Caller::Client && engine.state().mirror.may_be_dirty(ino) {
        engine.state().mirror.drop_pages(ino, bytes);
        settle(engine).await;
    }
}

/// Does the same for every file.
pub async fn write_all_back(engine: &Engine) {
    post_all_dirty(&mut engine.state().mirror);
    settle(engine).await;
}

fn post_all_dirty(mirror: &mut Mirror) {
    let dirty: Vec<_> =
        mirror.files.keys().copied().filter(|&ino| mirror.may_be_dirty(ino)).collect();
    dirty.into_iter().for_each(|ino| mirror.drop_pages(ino, 0..u64::MAX));
}
