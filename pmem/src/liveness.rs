//! How a client knows, without a system call, that its runtime is still there.
//!
//! A runtime that restarts has recovered the logs and knows nothing of the old leases. So from the
//! moment that the device can be opened again, no client of the old runtime may trust its cache or
//! count a queued write as done. A closed socket would tell it too late, and cost a system call.
//!
//! Instead all clients map one read-only page, whose first word is a robust futex owned by a thread
//! that only sleeps. The kernel marks such a word as its owner exits, before that thread lets go of
//! the process's descriptors; and the device's lock lasts until the last thread has done that.
#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering, fence};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::{io, ptr};

use memmap2::{MmapOptions, MmapRaw};
use rustix::fs::{self, MemfdFlags, SealFlags};

const WORD_BYTES: usize = size_of::<AtomicU32>();

fn word(page: &MmapRaw) -> &AtomicU32 {
    // SAFETY: the page is aligned and outlives the borrow, and its file cannot shrink. Where it is
    // read-only it gets only relaxed loads, which are allowed on such memory.
    unsafe { &*page.as_ptr().cast() }
}

/// The runtime's end. Clients see it as dead once this is dropped, or once the process has died.
pub struct Lifeline {
    memfd: OwnedFd,
    owner: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Lifeline {
    /// Makes the page, and starts the thread that owns its word.
    pub fn new() -> io::Result<Lifeline> {
        let memfd =
            fs::memfd_create("csdfs-liveness", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
        fs::ftruncate(&memfd, WORD_BYTES as u64)?;
        let page = MmapOptions::new().len(WORD_BYTES).map_raw(memfd.as_raw_fd())?;
        // Where the system allows it, this spares a dying thread from paging the word in.
        let _ = page.lock();
        // Only the mapping made above can ever write.
        let seals = SealFlags::SHRINK | SealFlags::GROW | SealFlags::FUTURE_WRITE | SealFlags::SEAL;
        fs::fcntl_add_seals(&memfd, seals)?;

        let (report, reported) = mpsc::channel();
        let (hold, released) = mpsc::channel();
        let thread = thread::Builder::new().name("csdfs-liveness".into()).spawn(move || {
            let owned = own(word(&page), || {
                let _ = report.send(Ok(()));
                let _ = released.recv();
            });
            let _ = report.send(owned);
        })?;
        let lifeline = Lifeline { memfd, owner: Some((hold, thread)) };
        reported.recv().map_err(io::Error::other)?.map(|()| lifeline)
    }

    /// What a client passes to [`Liveness::map`].
    pub fn page(&self) -> BorrowedFd<'_> {
        self.memfd.as_fd()
    }
}

impl Drop for Lifeline {
    fn drop(&mut self) {
        if let Some((hold, thread)) = self.owner.take() {
            drop(hold);
            let _ = thread.join();
        }
    }
}

/// The kernel's `robust_list_head`, and then the list's only entry. Both stay in private memory,
/// since the kernel follows their pointers.
#[repr(C)]
struct RobustList {
    first: usize,
    /// From an entry to its word.
    word_offset: usize,
    pending: usize,
    /// Points back to the head.
    entry: usize,
}

/// Owns `word` on this thread for as long as `meanwhile` runs.
fn own(word: &AtomicU32, meanwhile: impl FnOnce()) -> io::Result<()> {
    let mut list = RobustList { first: 0, word_offset: 0, pending: 0, entry: 0 };
    let list = &raw mut list;
    let head_bytes = std::mem::offset_of!(RobustList, entry);
    let head = list.expose_provenance();
    let (first, entry) = (head + head_bytes, head);
    let word_offset = word.as_ptr().expose_provenance().wrapping_sub(first);
    // SAFETY: the list is a local of this frame, and is withdrawn before that ends. It replaces
    // libc's list for this thread, which takes no robust mutex.
    let set = unsafe {
        list.write(RobustList { first, word_offset, pending: 0, entry });
        libc::syscall(libc::SYS_set_robust_list, list, head_bytes)
    };
    if set != 0 {
        return Err(io::Error::last_os_error());
    }
    word.store(rustix::thread::gettid().as_raw_pid().cast_unsigned(), Ordering::SeqCst);
    meanwhile();
    word.store(libc::FUTEX_OWNER_DIED, Ordering::SeqCst);
    // SAFETY: a null head means no list.
    unsafe { libc::syscall(libc::SYS_set_robust_list, ptr::null::<RobustList>(), head_bytes) };
    Ok(())
}

/// A client's view of a [`Lifeline`].
pub struct Liveness(MmapRaw);

impl Liveness {
    /// Maps the page of a [`Lifeline`].
    pub fn map(page: BorrowedFd<'_>) -> io::Result<Liveness> {
        let sealed = fs::fcntl_get_seals(page).is_ok_and(|seals| seals.contains(SealFlags::SHRINK));
        if !sealed || usize::try_from(fs::fstat(page)?.st_size) != Ok(WORD_BYTES) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "not a csdfs liveness page"));
        }
        Ok(Liveness(
            MmapOptions::new().len(WORD_BYTES).populate().map_raw_read_only(page.as_raw_fd())?,
        ))
    }

    /// Whether the runtime still held its device after this thread's earlier loads, and after its
    /// stores before its last fence.
    #[inline]
    pub fn is_alive(&self) -> bool {
        fence(Ordering::Acquire);
        word(&self.0).load(Ordering::Relaxed) & libc::FUTEX_OWNER_DIED == 0
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;
    use rustix::mm::{MprotectFlags, mprotect};

    use super::*;

    #[test]
    fn dropping_the_lifeline_marks_the_page() {
        let lifeline = Lifeline::new().unwrap();
        let liveness = Liveness::map(lifeline.page()).unwrap();
        assert!(liveness.is_alive());
        drop(lifeline);
        assert!(!liveness.is_alive());
    }

    #[test]
    fn a_client_cannot_change_the_page() {
        let lifeline = Lifeline::new().unwrap();
        let (page, liveness) = (lifeline.page(), Liveness::map(lifeline.page()).unwrap());
        assert_eq!(rustix::io::pwrite(page, &[0xff; 4], 0), Err(Errno::PERM));
        assert_eq!(fs::ftruncate(page, 0), Err(Errno::PERM));
        let hole = fs::FallocateFlags::PUNCH_HOLE | fs::FallocateFlags::KEEP_SIZE;
        assert_eq!(fs::fallocate(page, hole, 0, 4096), Err(Errno::PERM));
        assert!(MmapOptions::new().len(WORD_BYTES).map_raw(page.as_raw_fd()).is_err());
        let writable = MprotectFlags::READ | MprotectFlags::WRITE;
        // SAFETY: the range is this test's own mapping, and the change would only add a right.
        let changed = unsafe { mprotect(liveness.0.as_mut_ptr().cast(), WORD_BYTES, writable) };
        assert_eq!(changed, Err(Errno::ACCESS));
        assert!(liveness.is_alive());
    }
}
