//! A process's connection and its adopted descriptors: when they begin, and when they end.
//!
//! Locks are taken in this order: the client, a descriptor's slot, those of libfs.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{LockResult, OnceLock, PoisonError, RwLock};

use libfs::{Client, frontend};
use rustix::io::fcntl_getfd;
use rustix::process::{Resource, getrlimit};
use rustix::stdio::{stderr, stdin, stdout};

use crate::adopted::Adopted;
use crate::marks::{DESCRIPTORS, Mark};
use crate::process::Process;
use crate::shield::shielded;
use crate::{kept, notice, relay, stack};

/// The uses of a descriptor that the kernel serves first. Adopting one costs about as much.
const WARM_UP: u16 = 3;
/// The uses after which a descriptor that was not adopted gets another look.
const RETRY: u16 = 1024;
const GROUP: usize = 256;

type Slot = RwLock<Option<Adopted>>;
type Group = OnceLock<Box<[Slot]>>;

/// The process has a root or a namespace in which the socket's path may mean something else.
static BARRED: AtomicBool = AtomicBool::new(false);

thread_local! {
/// A child of `vfork`, which runs on this thread's storage, has closed an adopted number.
static STRAYED: Cell<bool> = const { Cell::new(false) };
}

fn locked<Guard>(result: LockResult<Guard>) -> Guard {
    result.unwrap_or_else(PoisonError::into_inner)
}

/// Why this process must not connect.
fn obstacle() -> Option<&'static str> {
    let limited = |resource| getrlimit(resource).current.is_some();
    if BARRED.load(Relaxed) {
        Some("it has changed its root or a namespace; use `csdfs run` after that change")
    } else if limited(Resource::As) || limited(Resource::Data) {
        // The memory of a connection could be what the program lacks.
        Some("its memory is limited; lift `ulimit -v` and `ulimit -d`")
    } else if [stdin(), stdout(), stderr()].into_iter().any(|fd| fcntl_getfd(fd).is_err()) {
        // The handshake would take that number for a moment, and another thread's output with it.
        Some("its standard input or output is closed; redirect that to /dev/null instead")
    } else {
        None
    }
}

pub enum Attempt {
    Done,
    /// Another thread was in the way, or this is a child of `vfork`.
    PutOff,
    Failed,
}

#[derive(Default)]
pub struct Session {
    client: RwLock<Option<Client>>,
    /// By descriptor, in groups that are made when they are needed.
    slots: OnceLock<Box<[Group]>>,
    /// No higher descriptor has a mark.
    highest: AtomicI32,
}

impl Session {
    /// Only under the shield.
    #[inline]
    pub fn with_client<T>(&self, work: impl FnOnce(&Client) -> Option<T>) -> Option<T> {
        locked(self.client.read()).as_ref().and_then(work)
    }

    fn is_served(&self) -> bool {
        self.with_client(|client| (frontend::is_served(client) && kept::are_intact()).then_some(()))
            .is_some()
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
}

impl Process {
    pub fn has_adopted(&self) -> bool {
        self.session.slots.get().is_some()
    }

    /// Counts a read, a write or a sync on `fd`, and says whether that is adopted now.
    #[inline]
    pub fn note_use(&self, fd: RawFd) -> bool {
        let next = match self.marks.get(fd) {
            Mark::Adopted => return true,
            Mark::Foreign(uses @ 1..) => Mark::Foreign(uses - 1),
            Mark::Waiting(uses @ 1..) => Mark::Waiting(uses - 1),
            mark => self.examine(fd, mark == Mark::Waiting(0)),
        };
        self.marks.set(fd, next);
        next == Mark::Adopted
    }

    #[cold]
    fn examine(&self, fd: RawFd, due: bool) -> Mark {
        if !(0..DESCRIPTORS as RawFd).contains(&fd) {
            return Mark::Unknown;
        }
        self.session.highest.fetch_max(fd, Relaxed);
        match self.mount.file(fd) {
            None => Mark::Foreign(RETRY),
            Some(_) if !due => Mark::Waiting(WARM_UP - 1),
            Some(_) => match self.once_connected(|client| self.adopt(client, fd)) {
                Attempt::Done => Mark::Adopted,
                Attempt::PutOff => Mark::Waiting(WARM_UP),
                Attempt::Failed => Mark::Waiting(RETRY),
            },
        }
    }

    fn adopt(&self, client: &Client, fd: RawFd) -> Option<()> {
        let mut slot = locked(self.session.make_slot(fd)?.write());
        *slot = Adopted::new(client, self.mount.file(fd)?);
        slot.as_ref().map(drop)
    }

    /// Runs `work` under the shield, connecting first if need be.
    #[cold]
    pub fn once_connected(&self, work: impl FnOnce(&Client) -> Option<()>) -> Attempt {
        let attempt = || {
            self.is_owner().then_some(())?;
            if !self.session.is_served() {
                self.gate.shut_for(|| stack::run_undisturbed(&mut || self.connect()))?;
            }
            Some(self.session.with_client(work).map_or(Attempt::Failed, |()| Attempt::Done))
        };
        // The shield keeps no handler out until the relay is armed.
        relay::with_signals_blocked(|| shielded(attempt)).unwrap_or(Attempt::PutOff)
    }

    fn connect(&self) {
        if self.session.is_served() {
            return;
        }
        self.drop_client();
        if let Some(obstacle) = obstacle() {
            return notice::tell(obstacle);
        }
        relay::arm();
        let client = Client::connect(self.mount.socket());
        let client = client.and_then(|new| frontend::entrust(new, kept::keep));
        *locked(self.session.client.write()) = client.map_err(notice::tell).ok();
    }

    /// Has `work` serve a call, if `fd` is adopted and still means the same.
    #[inline]
    pub fn serve<T>(&self, fd: RawFd, work: impl FnOnce(&Adopted) -> Option<T>) -> Option<T> {
        shielded(|| {
            if STRAYED.get() {
                self.is_owner().then(|| STRAYED.set(false))?;
            }
            let slot = self.session.slot(fd)?;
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
                self.drop_client();
            }
            result
        })
    }

    #[cold]
    fn confirm(&self, fd: RawFd, slot: &Slot) -> Option<()> {
        self.is_owner().then_some(())?;
        let mut slot = locked(slot.write());
        *slot = slot.take().and_then(|adopted| adopted.confirm(|| self.mount.file(fd)));
        if slot.is_none() {
            self.marks.set(fd, Mark::Unknown);
        }
        slot.as_ref().map(drop)
    }

    /// Ends the adoption of `fd`, once the calls under way on it have returned.
    pub fn release(&self, fd: RawFd, next: Mark) {
        let mark = self.marks.get(fd);
        if let Some(slot) = self.session.slot(fd).filter(|_| mark != Mark::Unknown) {
            if mark == Mark::Adopted && !self.is_owner() {
                return STRAYED.set(true);
            }
            shielded(|| locked(slot.write()).take().map(drop));
        }
        if mark != next {
            self.session.highest.fetch_max(fd, Relaxed);
            self.marks.set(fd, next);
        }
    }

    /// Leaves `fd` to the kernel for a good while.
    pub fn set_aside(&self, fd: RawFd) {
        self.release(fd, Mark::Waiting(RETRY));
    }

    /// Comes before a call that closes `range`.
    pub fn forget(&self, range: RangeInclusive<RawFd>) {
        let last = self.session.highest.load(Relaxed).min(DESCRIPTORS as RawFd).min(*range.end());
        (*range.start().max(&0)..=last).for_each(|fd| self.release(fd, Mark::Unknown));
        self.vacate(range);
    }

    /// Comes before a call that names descriptors, none of which may be ours.
    #[inline]
    pub fn vacate(&self, range: RangeInclusive<RawFd>) {
        if kept::any_within(&range) {
            self.disconnect();
        }
    }

    /// Closes the connection. Descriptors that stay in use bring about a new one.
    #[cold]
    pub fn disconnect(&self) {
        if relay::is_armed() && self.is_owner() {
            shielded(|| self.drop_client());
        }
    }

    pub fn disconnect_for_good(&self) {
        if self.is_owner() {
            BARRED.store(true, Relaxed);
            self.disconnect();
        }
    }

    #[cold]
    fn drop_client(&self) -> Option<()> {
        self.is_owner().then_some(())?;
        let mut client = locked(self.session.client.write());
        for fd in 0..=self.session.highest.load(Relaxed).min(DESCRIPTORS as RawFd) {
            if let Some(adopted) =
                self.session.slot(fd).and_then(|slot| locked(slot.write()).take())
            {
                adopted.hand_back();
                self.marks.set(fd, Mark::Waiting(WARM_UP));
            }
        }
        client.take().map(drop)
    }
}
