//! What the library keeps for a process, and what becomes of that in a child.
//!
//! The state lies in memory that the kernel wipes on `fork`, so no child sees its parent's locks or
//! connection. A child of libc's `fork` gets a new state; any other leaves every call to the kernel.
//! A child of `vfork` shares the state but not the descriptors. It may use and invalidate what is
//! known, but only the [owner](Process::is_owner) adds to it.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr};

use rustix::fs::{CWD, Mode, OFlags, openat};
use rustix::mm::{Advice, madvise};

use crate::gate::Gate;
use crate::heap::{self, Heap};
use crate::marks::Marks;
use crate::mount::{Mount, Setting};
use crate::paths::{POINT, Paths};
use crate::session::Session;
use crate::{errno, kept, notice};

pub struct Process {
    /// Zero once it has been wiped.
    pid: AtomicI32,
    pub mount: Mount,
    pub heap: Heap,
    pub gate: Gate,
    pub session: Session,
    pub paths: Paths,
    pub marks: Marks,
}

static MOUNT: OnceLock<Mount> = OnceLock::new();
static CURRENT: AtomicPtr<Process> = AtomicPtr::new(null_mut());
/// The library makes no more system calls of its own, here or in a child.
static RETIRED: AtomicBool = AtomicBool::new(false);

impl Process {
    /// `None` if every call is to be passed on untouched.
    #[inline]
    pub fn current() -> Option<&'static Process> {
        Process::any().filter(|_| !RETIRED.load(Relaxed))
    }

    /// The state, even if it is retired.
    #[inline]
    pub fn any() -> Option<&'static Process> {
        let process = CURRENT.load(Acquire);
        // SAFETY: `start` published the mapping, which stays. Zeros are valid for `pid`, and the
        // rest is looked at only if that shows that it has not been wiped.
        (!process.is_null() && unsafe { (*process).pid.load(Relaxed) } != 0)
            .then(|| unsafe { &*process })
    }

    pub fn is_owner(&self) -> bool {
        rustix::process::getpid().as_raw_pid() == self.pid.load(Relaxed)
    }

    pub fn retire(&self) {
        RETIRED.store(true, Relaxed);
    }
}

/// # Safety
/// `process` is zeros, and this is the only thread that can reach it.
unsafe fn fill_in(process: *mut Process, mount: &Mount) {
    // SAFETY: every field is written but `marks`, which starts as zeros and would be paged in.
    unsafe {
        (&raw mut (*process).mount).write(mount.clone());
        (&raw mut (*process).heap).write(Heap::default());
        (&raw mut (*process).gate).write(Gate::default());
        (&raw mut (*process).session).write(Session::default());
        (&raw mut (*process).paths).write(Paths::default());
        (*process).pid.store(rustix::process::getpid().as_raw_pid(), Relaxed);
    }
}

extern "C" fn start_child() {
    if let Some(mount) = MOUNT.get().filter(|_| !RETIRED.load(Relaxed)) {
        kept::close_inherited();
        // SAFETY: the kernel has just wiped it, and a child has one thread.
        unsafe { fill_in(CURRENT.load(Relaxed), mount) };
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
        POINT.get_or_init(|| point);
    }
    if let Some(stderr) = setting(c"CSDFS_PRELOAD_STDERR") {
        notice::STDERR.get_or_init(|| stderr);
    }
    let process = heap::map(size_of::<Process>()).cast::<Process>();
    // SAFETY: the advice fails unless the mapping was made, which is then new and large enough. The
    // handler is async-signal-safe, and the library is never unloaded.
    unsafe {
        if madvise(process.cast(), size_of::<Process>(), Advice::LinuxWipeOnFork).is_ok() {
            fill_in(process, MOUNT.get_or_init(|| Mount(mount)));
            CURRENT.store(process, Release);
            errno::preserved(|| libc::pthread_atfork(None, None, Some(start_child)));
        }
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;
