//! Which of the program's descriptors are adopted: when an adoption begins, and when it ends.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{OnceLock, RwLock};

use libfs::Client;

use crate::adopted::Adopted;
use crate::critical::{self, locked};
use crate::fork::Owner;
use crate::hints::{DESCRIPTORS, Hint, Hints};
use crate::mount::MountInfo;

/// The uses of a descriptor that the kernel serves first. Adopting one costs about as much.
const WARM_UP: u16 = 3;
/// The uses after which a descriptor that was not adopted gets another look.
const RETRY: u16 = 1024;
const GROUP: usize = 256;

type Slot = RwLock<Option<Adopted>>;
type Group = OnceLock<Box<[Slot]>>;

thread_local! {
    /// A child of `vfork`, which runs on this thread's storage, has closed an adopted number.
    static VFORK_CLOSED: Cell<bool> = const { Cell::new(false) };
}

/// What became of work that needs a connection.
pub enum Attempt {
    Done,
    /// Another thread was in the way, or this is a child of `vfork`.
    PutOff,
    Failed,
}

pub struct Descriptors {
    owner: Owner,
    mount: &'static MountInfo,
    hints: &'static Hints,
    /// By descriptor, in groups that are made when they are needed.
    slots: OnceLock<Box<[Group]>>,
    /// No higher descriptor has a hint.
    highest: AtomicI32,
}

impl Descriptors {
    pub fn new(owner: Owner, mount: &'static MountInfo, hints: &'static Hints) -> Descriptors {
        Descriptors { owner, mount, hints, slots: OnceLock::new(), highest: AtomicI32::new(0) }
    }

    #[inline]
    fn slot(&self, fd: RawFd) -> Option<&Slot> {
        Some(&self.slots.get()?.get(fd as usize / GROUP)?.get()?[fd as usize % GROUP])
    }

    fn make_slot(&self, fd: RawFd) -> Option<&Slot> {
        fn empty<T: Default>(len: usize) -> Box<[T]> {
            (0..len).map(|_| T::default()).collect()
        }
        let groups = self.slots.get_or_init(|| empty(DESCRIPTORS / GROUP));
        Some(&groups.get(fd as usize / GROUP)?.get_or_init(|| empty(GROUP))[fd as usize % GROUP])
    }

    /// Whether any descriptor has ever been adopted.
    pub fn has_adopted(&self) -> bool {
        self.slots.get().is_some()
    }

    /// What `fd` was last seen to be.
    #[inline]
    pub fn hint(&self, fd: RawFd) -> Hint {
        self.hints.get(fd)
    }

    /// Counts a read, a write or a sync on `fd`, and calls `adopt` once that is worth it. Says
    /// whether `fd` is adopted afterwards.
    #[inline]
    pub fn note_use(&self, fd: RawFd, adopt: impl FnOnce() -> Attempt) -> bool {
        let next = match self.hints.get(fd) {
            Hint::Adopted => return true,
            Hint::Foreign(uses @ 1..) => Hint::Foreign(uses - 1),
            Hint::Waiting(uses @ 1..) => Hint::Waiting(uses - 1),
            hint => self.examine(fd, hint == Hint::Waiting(0), adopt),
        };
        self.hints.set(fd, next);
        next == Hint::Adopted
    }

    #[cold]
    fn examine(&self, fd: RawFd, due: bool, adopt: impl FnOnce() -> Attempt) -> Hint {
        if !(0..DESCRIPTORS as RawFd).contains(&fd) {
            return Hint::Unknown;
        }
        self.highest.fetch_max(fd, Relaxed);
        match self.mount.file(fd) {
            None => Hint::Foreign(RETRY),
            Some(_) if !due => Hint::Waiting(WARM_UP - 1),
            Some(_) => match adopt() {
                Attempt::Done => Hint::Adopted,
                Attempt::PutOff => Hint::Waiting(WARM_UP),
                Attempt::Failed => Hint::Waiting(RETRY),
            },
        }
    }

    /// Opens the file of `fd` through `client`. Only in a critical section.
    pub fn adopt(&self, client: &Client, fd: RawFd) -> Option<()> {
        let mut slot = locked(self.make_slot(fd)?.write());
        *slot = Adopted::new(client, self.mount.file(fd)?);
        slot.as_ref().map(drop)
    }

    /// Has `work` serve a call, if `fd` is adopted and still means the same. Calls `on_lost`, with
    /// no lock held, if the connection turns out to be gone.
    #[inline]
    pub fn serve<T>(
        &self,
        fd: RawFd,
        work: impl FnOnce(&Adopted) -> Option<T>,
        on_lost: impl FnOnce(),
    ) -> Option<T> {
        critical::section(|| {
            if VFORK_CLOSED.get() {
                self.owner.is_caller().then(|| VFORK_CLOSED.set(false))?;
            }
            let slot = self.slot(fd)?;
            let mut guard = locked(slot.read());
            if !guard.as_ref().is_some_and(Adopted::is_current) {
                drop(guard);
                self.confirm(fd, slot)?;
                guard = locked(slot.read());
            }
            let adopted = guard.as_ref().filter(|adopted| adopted.is_current())?;
            let result = work(adopted).inspect(|_| adopted.count_call());
            if adopted.is_lost() {
                drop(guard);
                on_lost();
            }
            result
        })
    }

    #[cold]
    fn confirm(&self, fd: RawFd, slot: &Slot) -> Option<()> {
        self.owner.is_caller().then_some(())?;
        let mut slot = locked(slot.write());
        *slot = slot.take().and_then(|adopted| adopted.confirm(|| self.mount.file(fd)));
        if slot.is_none() {
            self.hints.set(fd, Hint::Unknown);
        }
        slot.as_ref().map(drop)
    }

    /// Ends the adoption of `fd`, once the calls under way on it have returned.
    fn release(&self, fd: RawFd, next: Hint) {
        let hint = self.hints.get(fd);
        if let Some(slot) = self.slot(fd).filter(|_| hint != Hint::Unknown) {
            if hint == Hint::Adopted && !self.owner.is_caller() {
                return VFORK_CLOSED.set(true);
            }
            critical::section(|| locked(slot.write()).take().map(drop));
        }
        if hint != next {
            self.highest.fetch_max(fd, Relaxed);
            self.hints.set(fd, next);
        }
    }

    /// Leaves `fd` to the kernel for a good while.
    pub fn set_aside(&self, fd: RawFd) {
        self.release(fd, Hint::Waiting(RETRY));
    }

    fn last_with_hint(&self) -> RawFd {
        self.highest.load(Relaxed).min(DESCRIPTORS as RawFd)
    }

    /// Forgets all that is known of the descriptors in `range`.
    pub fn forget(&self, range: &RangeInclusive<RawFd>) {
        let last = self.last_with_hint().min(*range.end());
        (*range.start().max(&0)..=last).for_each(|fd| self.release(fd, Hint::Unknown));
    }

    /// Gives every adopted descriptor back to the kernel. Only in a critical section.
    pub fn hand_back_all(&self) {
        for fd in 0..=self.last_with_hint() {
            if let Some(adopted) = self.slot(fd).and_then(|slot| locked(slot.write()).take()) {
                adopted.hand_back();
                self.hints.set(fd, Hint::Waiting(WARM_UP));
            }
        }
    }
}
