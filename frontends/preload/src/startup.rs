//! Setting the library up as it is loaded, and again in each child of libc's `fork`.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::mm::{Advice, madvise};

use crate::fork::Place;
use crate::heap::{self, Heap};
use crate::hints::Hints;
use crate::mount::{MountInfo, Setting};
use crate::paths::{self, Lookups};
use crate::session::{self, Session};
use crate::{errno, private_fds, warning};

/// The layout of the one mapping that the kernel wipes on `fork`.
#[repr(C)]
struct Wiped {
    heap: Place<Heap>,
    lookups: Place<Lookups>,
    session: Place<Session>,
    hints: Hints,
}

static MOUNT: OnceLock<MountInfo> = OnceLock::new();
static WIPED: AtomicPtr<Wiped> = AtomicPtr::new(null_mut());

/// The session comes last, since a signal handler's call uses the rest once it finds that.
///
/// # Safety
/// `wiped` is zeros, is wiped on `fork` and is never unmapped. No other thread can reach it.
unsafe fn fill_in(wiped: *mut Wiped, mount: &'static MountInfo) {
    // SAFETY: the caller's promise. The hints are valid as zeros, and writing would page them in.
    unsafe {
        heap::start(&raw mut (*wiped).heap);
        paths::start(&raw mut (*wiped).lookups);
        session::start(&raw mut (*wiped).session, mount, &(*wiped).hints);
    }
}

extern "C" fn start_child() {
    if let Some(mount) = MOUNT.get().filter(|_| !session::is_disabled()) {
        private_fds::close_inherited();
        // SAFETY: the kernel has just wiped it, and a child has one thread.
        unsafe { fill_in(WIPED.load(Relaxed), mount) };
    }
}

fn setting(name: &CStr) -> Option<Setting> {
    // SAFETY: the value is copied before `main` could change it.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null()).then(|| Setting::parse(CStr::from_ptr(value).to_bytes()))?
    }
}

/// Whether an ancestor has set a seccomp filter since `csdfs run`. The loader has just made the very
/// calls that this does, so the filter allows them.
fn is_newly_confined() -> bool {
    let mut status = [0; 4096];
    let file = openat(CWD, c"/proc/self/status", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
    let len = file.and_then(|file| rustix::io::read(file, &mut status)).unwrap_or(0);
    let filters =
        status[..len].split(|&byte| byte == b'\n').rfind(|line| line.starts_with(b"Seccomp"));
    setting(c"CSDFS_PRELOAD_FILTERS")
        .is_some_and(|known| known.path() != filters.unwrap_or_default())
}

extern "C" fn start() {
    let Some(mount) = setting(c"CSDFS_PRELOAD").filter(|_| !is_newly_confined()) else { return };
    if let Some(point) = setting(c"CSDFS_PRELOAD_STAT") {
        paths::enable(point);
    }
    if let Some(stderr) = setting(c"CSDFS_PRELOAD_STDERR") {
        warning::enable(stderr);
    }
    let wiped = heap::map(size_of::<Wiped>()).cast::<Wiped>();
    // SAFETY: the advice fails unless the mapping was made, which is then new and large enough. The
    // handler is async-signal-safe, and the library is never unloaded.
    unsafe {
        if madvise(wiped.cast(), size_of::<Wiped>(), Advice::LinuxWipeOnFork).is_ok() {
            fill_in(wiped, MOUNT.get_or_init(|| MountInfo::new(mount)));
            WIPED.store(wiped, Relaxed);
            errno::preserved(|| libc::pthread_atfork(None, None, Some(start_child)));
        }
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;
