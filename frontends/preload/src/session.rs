//! A process's connection to the runtime: when it begins, and when it ends.
//!
//! Locks are taken in this order: the client, a descriptor's slot, those of libfs.
#![allow(unsafe_code)]

use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::sync::RwLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libfs::{Client, frontend};
use rustix::io::fcntl_getfd;
use rustix::process::{Resource, getrlimit};
use rustix::stdio::{stderr, stdin, stdout};

use crate::adopted::Adopted;
use crate::critical::{self, locked};
use crate::descriptors::{Attempt, Descriptors};
use crate::fork::{ForkLocal, Owner, Place};
use crate::handshake_lock::{HandshakeLock, SharedGuard};
use crate::hints::Hints;
use crate::mount::MountInfo;
use crate::{private_fds, stack, trampoline, warning};

static CURRENT: ForkLocal<Session> = ForkLocal::new();
/// The library makes no more system calls of its own, here or in a child.
static DISABLED: AtomicBool = AtomicBool::new(false);
/// The process has a root or a namespace in which the socket's path may mean something else.
static NAMESPACE_CHANGED: AtomicBool = AtomicBool::new(false);

pub struct Session {
    owner: Owner,
    mount: &'static MountInfo,
    handshake: HandshakeLock,
    client: RwLock<Option<Client>>,
    /// Those that are adopted were all opened through `client`.
    descriptors: Descriptors,
}

/// Gives this process a session that has yet to connect.
///
/// # Safety
/// As for [`ForkLocal::set`].
pub unsafe fn start(place: *mut Place<Session>, mount: &'static MountInfo, hints: &'static Hints) {
    let owner = Owner::this_process();
    let session = Session {
        owner,
        mount,
        handshake: HandshakeLock::default(),
        client: RwLock::new(None),
        descriptors: Descriptors::new(owner, mount, hints),
    };
    // SAFETY: the caller's promise.
    unsafe { CURRENT.set(place, session) };
}

#[inline]
pub fn is_disabled() -> bool {
    DISABLED.load(Relaxed)
}

/// Why this process must not connect.
fn obstacle() -> Option<&'static str> {
    let limited = |resource| getrlimit(resource).current.is_some();
    if NAMESPACE_CHANGED.load(Relaxed) {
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

impl Session {
    /// `None` if every call is to be passed on untouched.
    #[inline]
    pub fn current() -> Option<&'static Session> {
        CURRENT.get().filter(|_| !is_disabled())
    }

    pub fn mount(&self) -> &MountInfo {
        self.mount
    }

    pub fn descriptors(&self) -> &Descriptors {
        &self.descriptors
    }

    /// Keeps a handshake from starting for as long as the guard lasts.
    pub fn hold_off_handshake(&self) -> Option<SharedGuard<'_>> {
        self.handshake.shared()
    }

    /// Only in a critical section.
    #[inline]
    pub fn with_client<T>(&self, work: impl FnOnce(&Client) -> Option<T>) -> Option<T> {
        locked(self.client.read()).as_ref().and_then(work)
    }

    fn is_served(&self) -> bool {
        let is_served = |client: &Client| frontend::is_served(client) && private_fds::are_intact();
        locked(self.client.read()).as_ref().is_some_and(is_served)
    }

    /// Counts a read, a write or a sync on `fd`, and says whether `fd` is adopted afterwards.
    #[inline]
    pub fn note_use(&self, fd: RawFd) -> bool {
        let adopt = || self.once_connected(|client| self.descriptors.adopt(client, fd));
        self.descriptors.note_use(fd, adopt)
    }

    /// Has `work` serve a call, if `fd` is adopted and still means the same.
    #[inline]
    pub fn serve<T>(&self, fd: RawFd, work: impl FnOnce(&Adopted) -> Option<T>) -> Option<T> {
        self.descriptors.serve(fd, work, || _ = self.drop_client())
    }

    /// Runs `work` in a critical section, connecting first if need be.
    #[cold]
    pub fn once_connected(&self, work: impl FnOnce(&Client) -> Option<()>) -> Attempt {
        let attempt = || {
            self.owner.is_caller().then_some(())?;
            if !self.is_served() {
                self.handshake.try_exclusive(|| stack::run_undisturbed(&mut || self.connect()))?;
            }
            Some(self.with_client(work).map_or(Attempt::Failed, |()| Attempt::Done))
        };
        // A critical section keeps no handler out until the trampoline is installed.
        critical::with_signals_blocked(|| critical::section(attempt)).unwrap_or(Attempt::PutOff)
    }

    fn connect(&self) {
        if self.is_served() {
            return;
        }
        self.drop_client();
        if let Some(obstacle) = obstacle() {
            return warning::tell(obstacle);
        }
        trampoline::install();
        let client = frontend::connect_guarded(self.mount.socket(), private_fds::duplicate);
        *locked(self.client.write()) = client.map_err(warning::tell).ok();
    }

    /// Comes before a call that closes `range`.
    pub fn forget(&self, range: RangeInclusive<RawFd>) {
        self.descriptors.forget(&range);
        self.vacate(range);
    }

    /// Comes before a call that names descriptors, and disconnects if any of them is ours.
    #[inline]
    pub fn vacate(&self, range: RangeInclusive<RawFd>) {
        if private_fds::any_within(&range) {
            self.disconnect();
        }
    }

    /// Follows a change of a signal's action. A child of `vfork` has actions of its own but shares
    /// its parent's record of them, so it leaves that alone.
    pub fn note_new_action(&self, signal: libc::c_int) {
        if trampoline::is_installed() && self.owner.is_caller() {
            crate::errno::preserved(|| trampoline::take_over(signal));
        }
    }

    /// Closes the connection. Descriptors that stay in use bring about a new one.
    #[cold]
    pub fn disconnect(&self) {
        if trampoline::is_installed() && self.owner.is_caller() {
            critical::section(|| self.drop_client());
        }
    }

    /// Closes the connection before a change of root or namespace, and allows no new one.
    pub fn disconnect_for_good(&self) {
        if self.owner.is_caller() {
            NAMESPACE_CHANGED.store(true, Relaxed);
            self.disconnect();
        }
    }

    /// Has every later call passed on untouched.
    pub fn disable(&self) {
        if self.owner.is_caller() {
            DISABLED.store(true, Relaxed);
        }
    }

    #[cold]
    fn drop_client(&self) -> Option<()> {
        self.owner.is_caller().then_some(())?;
        let mut client = locked(self.client.write());
        self.descriptors.hand_back_all();
        client.take().map(drop)
    }
}
