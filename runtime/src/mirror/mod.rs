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

use format::Ino;
use protocol::queue::Notice;
use reactor::Event;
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
    /// Another node. It never waits for the kernel, whose requests may be waiting for that node.
    Peer,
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
    /// The bytes that clients have changed, each with the count of notices that covers them.
    shields: Vec<(Range<u64>, u64)>,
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
            self.drop_pages(ino, bytes.clone());
            let shields = &mut self.files.get_mut(&ino).expect("it is cached").shields;
            shields.retain(|&(_, until)| until > self.passed_on);
            shields.extend((!bytes.is_empty()).then_some((bytes, self.posted)));
            if grows {
                self.post(Notice::Grown(ino));
            }
        }
    }

    /// The first run of `bytes` that a page may be written back over. A page that a program has made
    /// dirty can be older than a client's change to other bytes of it.
    pub fn unshielded(&self, ino: Ino, mut bytes: Range<u64>) -> Range<u64> {
        let shields = || {
            self.files[&ino]
                .shields
                .iter()
                .filter(|(_, until)| *until > self.passed_on)
                .map(|(range, _)| range)
        };
        while let Some(shield) = shields().find(|shield| shield.contains(&bytes.start)) {
            bytes.start = shield.end;
        }
        let starts = shields().map(|shield| shield.start).filter(|&start| start > bytes.start);
        bytes.start..starts.fold(bytes.end, u64::min)
    }

    fn drop_pages(&mut self, ino: Ino, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.post(Notice::Pages { ino, offset: bytes.start, len: bytes.end - bytes.start });
        }
    }

    pub fn may_be_dirty(&self, ino: Ino) -> bool {
        self.caches(ino) && self.files[&ino].writable > 0
    }

    /// Whether the mount has a descriptor that can write `ino`.
    fn has_writer(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|handles| handles.writable > 0)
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
    operation: impl FnMut(&mut State) -> Step<T>,
) -> Result<T, Errno> {
    let result = change_unsettled(engine, caller, operation).await;
    settle(engine, caller).await;
    result
}

/// The first half of [`change`], for one who must let go of something before it may wait.
pub async fn change_unsettled<T>(
    engine: &Engine,
    caller: Caller,
    mut operation: impl FnMut(&mut State) -> Step<T>,
) -> Result<T, Errno> {
    engine
        .run(|state| {
            if state.caller_has_died {
                return Err(Errno::CANCELED.into());
            }
            state.mirror.muted = caller == Caller::Kernel;
            let step = operation(state);
            state.mirror.muted = false;
            step
        })
        .await
}

/// Waits until the kernel has had every notice so far. That includes the notices of others, since a
/// change posts none for what an earlier one has already made void.
pub async fn settle(engine: &Engine, caller: Caller) {
    let pending = {
        let mirror = &engine.state().mirror;
        (caller == Caller::Client && mirror.passed_on < mirror.posted)
            .then(|| (mirror.posted, mirror.news.clone()))
    };
    if let Some((posted, news)) = pending {
        news.until(|| engine.state().mirror.passed_on >= posted).await;
    }
}

/// Fetches whatever programs have stored into mappings of `bytes`, before a client uses those.
pub async fn write_back(engine: &Engine, caller: Caller, ino: Ino, bytes: Range<u64>) {
    if caller == Caller::Client && engine.state().mirror.may_be_dirty(ino) {
        engine.state().mirror.drop_pages(ino, bytes);
        settle(engine, caller).await;
    }
}

/// Does the same for every file.
pub async fn write_all_back(engine: &Engine) {
    post_all_dirty(&mut engine.state().mirror);
    settle(engine, Caller::Client).await;
}

fn post_all_dirty(mirror: &mut Mirror) {
    let dirty: Vec<_> =
        mirror.files.keys().copied().filter(|&ino| mirror.may_be_dirty(ino)).collect();
    dirty.into_iter().for_each(|ino| mirror.drop_pages(ino, 0..u64::MAX));
}
