//! What the kernel caches of a mounted file system, and keeping that right.
//!
//! The kernel follows its own changes. Any other change leaves notices, which the mount passes on
//! to the kernel, and returns only once they have been. The mount's requests never wait for a
//! notice, so the kernel can always finish what a notice has to wait for.

mod known;

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use format::Ino;
use protocol::queue::Notice;
use reactor::Event;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use known::Known;

/// The most notices in one batch.
const BATCH: usize = 256;

#[derive(Default)]
pub struct KernelCache {
    mounted: bool,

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

impl KernelCache {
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

    fn post(&mut self, notice: Notice) {
        self.waiting.push_back(notice);
        self.posted += 1;
        self.news.notify();
    }

    pub fn attrs_change(&mut self, ino: Ino) {
        if self.mounted && self.known.trust(ino, false) {
            self.post(Notice::Attrs(ino));
        }
    }

    /// The kernel is not told to remember that a name is free, so a new one needs no notice.
    pub fn name_goes(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        if self.mounted && self.knows(dir) && self.knows(ino) {
            self.post(Notice::Entry(dir, name.to_vec()));
        }
    }

    pub fn contents_change(&mut self, ino: Ino, bytes: Range<u64>, grows: bool) {
        if self.mounted && self.caches(ino) {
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

    /// Has the kernel write back and drop its pages of `bytes`.
    pub fn drop_pages(&mut self, ino: Ino, bytes: Range<u64>) {
        if !bytes.is_empty() {
            self.post(Notice::Pages { ino, offset: bytes.start, len: bytes.end - bytes.start });
        }
    }

    pub fn may_be_dirty(&self, ino: Ino) -> bool {
        self.caches(ino) && self.files[&ino].writable > 0
    }

    /// Whether the mount has a descriptor that can write `ino`.
    pub fn has_writer(&self, ino: Ino) -> bool {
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

/// The mount's side: it comes and goes, tells of what the kernel has learnt, and passes notices on.
impl KernelCache {
    pub fn attach(&mut self) -> Result<(), Errno> {
        if std::mem::replace(&mut self.mounted, true) {
            return Err(Errno::BUSY);
        }
        self.known.set_lookups(Ino::ROOT, 1);
        Ok(())
    }

    /// Forgets all that the kernel knew, and lets go of whoever waits for a notice.
    pub fn detach(&mut self) {
        self.mounted = false;
        self.passed_on = self.posted;
        self.known = Known::default();
        self.waiting.clear();
        self.news.notify();
    }

    /// Asks the kernel for its dirty pages, and then the mount to leave.
    pub fn dismiss(&mut self) {
        self.drop_dirty_pages();
        self.post(Notice::Stop);
    }

    /// Has the kernel write back every file that a mapping may have changed.
    pub fn drop_dirty_pages(&mut self) {
        let dirty: Vec<_> =
            self.files.keys().copied().filter(|&ino| self.may_be_dirty(ino)).collect();
        dirty.into_iter().for_each(|ino| self.drop_pages(ino, 0..u64::MAX));
    }

    /// Counts a reply that describes `ino` to the kernel.
    pub fn introduce(&mut self, ino: Ino) {
        self.known.set_lookups(ino, self.known.lookups(ino) + 1);
    }

    /// Takes `count` such replies as forgotten, and says whether the kernel knew `ino`.
    pub fn forget(&mut self, ino: Ino, count: u64) -> bool {
        let knew = ino != Ino::ROOT && self.knows(ino);
        if knew {
            self.known.set_lookups(ino, self.known.lookups(ino).saturating_sub(count));
        }
        knew
    }

    /// Lets the kernel rely on the attributes of `ino` until it gets a notice.
    pub fn trust_attrs(&mut self, ino: Ino) {
        self.known.trust(ino, true);
    }

    /// Lets the kernel cache the pages of a file that the mount has open.
    pub fn allow_pages(&mut self, ino: Ino) -> Result<(), Errno> {
        self.files.get_mut(&ino).ok_or(Errno::BADF)?.cached = true;
        Ok(())
    }

    /// Notified when a notice is posted, and when some have been passed on.
    pub fn news(&self) -> Rc<Event> {
        self.news.clone()
    }

    pub fn has_notices(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        self.waiting.drain(..self.waiting.len().min(BATCH)).collect()
    }

    pub fn mark_passed_on(&mut self, count: u64) {
        self.passed_on += count;
        assert!(self.passed_on <= self.posted, "only a notice that was posted is passed on");
        self.news.notify();
    }

    /// The count of all notices so far, unless the kernel has had them.
    pub fn outstanding(&self) -> Option<u64> {
        (self.passed_on < self.posted).then_some(self.posted)
    }

    pub fn has_passed_on(&self, count: u64) -> bool {
        self.passed_on >= count
    }
}
