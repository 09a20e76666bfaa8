//! `stat` by path from libfs's cache, for `csdfs run --cache-stat`.
//!
//! Another process can mount over any part of a path, or close a directory above the mount, and only
//! a system call would tell. That flag is the user's word that none will. The rest is checked here.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use libfs::{Metadata, frontend};
use rustix::fs::{self, AtFlags, CWD, StatxFlags};
use rustix::thread::{CapabilitySet, capabilities};

use crate::critical;
use crate::fork::{ForkLocal, Place};
use crate::mount::Setting;
use crate::session::Session;

/// The lookups on the mount that the kernel serves before the first attempt to connect, and between
/// attempts. Connecting costs as much as a few thousand that it has cached.
const PATIENCE: u32 = 256;
/// The inode number of the first user namespace, in which ids are as the runtime has them.
const FIRST_USERS: u64 = 0xefff_fffd;

/// The mount's id and its path.
static POINT: OnceLock<Setting> = OnceLock::new();
/// Threads may differ in their credentials, so no connection speaks for all of them.
static CREDENTIALS_CHANGED: AtomicBool = AtomicBool::new(false);

static LOOKUPS: ForkLocal<Lookups> = ForkLocal::new();

/// How far this process is on its way to using the cache.
#[derive(Default)]
pub struct Lookups {
    by_kernel: AtomicU32,
    /// The process has been found to see the mount as the runtime does.
    trusted: AtomicBool,
}

/// Starts this process's count of lookups.
///
/// # Safety
/// As for [`ForkLocal::set`].
pub unsafe fn start(place: *mut Place<Lookups>) {
    // SAFETY: the caller's promise.
    unsafe { LOOKUPS.set(place, Lookups::default()) };
}

/// Allows the cache for paths below the mount that `point` describes.
pub fn enable(point: Setting) {
    POINT.get_or_init(|| point);
}

pub fn is_enabled() -> bool {
    POINT.get().is_some()
}

/// Leaves every later lookup to the kernel, here and in any child.
pub fn distrust_for_good() {
    CREDENTIALS_CHANGED.store(true, Relaxed);
}

/// The rest of `path`, if it starts with the mount's.
fn below_mount(path: &[u8]) -> Option<&[u8]> {
    path.strip_prefix(POINT.get()?.path()).filter(|rest| rest.starts_with(b"/"))
}

/// Whether this process finds the very mount at its path, and has the rights that its ids suggest.
fn sees_as_the_runtime_does() -> Option<bool> {
    let point = POINT.get()?;
    let root =
        fs::statx(CWD, OsStr::from_bytes(point.path()), AtFlags::empty(), StatxFlags::MNT_ID);
    let searches = capabilities(None).ok()?.effective.contains(CapabilitySet::DAC_OVERRIDE);
    Some(
        root.ok()?.stx_mnt_id == point.number
            && fs::stat(c"/proc/self/ns/user").ok()?.st_ino == FIRST_USERS
            && (searches || !rustix::process::geteuid().is_root()),
    )
}

/// Follows a `stat` of `path` in which the kernel found something.
pub fn note_lookup(session: &Session, path: &[u8]) {
    if below_mount(path).is_some()
        && !CREDENTIALS_CHANGED.load(Relaxed)
        && let Some(lookups) = LOOKUPS.get()
        && lookups.by_kernel.fetch_add(1, Relaxed) % PATIENCE == PATIENCE - 1
    {
        session.once_connected(|_| {
            lookups.trusted.store(sees_as_the_runtime_does()?, Relaxed);
            Some(())
        });
    }
}

/// Hands `deliver` what the path leads to, if the cache is trusted. Every error is the kernel's
/// to give.
#[inline]
pub fn look_up<'a>(
    session: &Session,
    path: impl FnOnce() -> Option<&'a [u8]>,
    follow: bool,
    deliver: impl FnOnce(&Metadata) -> Option<()>,
) -> Option<()> {
    if !LOOKUPS.get()?.trusted.load(Relaxed) || CREDENTIALS_CHANGED.load(Relaxed) {
        return None;
    }
    critical::section(|| {
        let path = below_mount(path()?)?;
        session.with_client(|client| {
            deliver(&frontend::plain_metadata(client, path, follow).ok()??)?;
            frontend::count_call(client);
            Some(())
        })
    })
}
