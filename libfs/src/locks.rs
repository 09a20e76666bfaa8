//! Advisory locks. The runtime keeps them, unless it is mounted: then the kernel does, so that they
//! are the very locks that programs on the mount take.

use std::fs::TryLockError;
use std::io::{self, ErrorKind};
use std::ops::{Bound, RangeBounds};

use format::MAX_FILE_SIZE;
use protocol::queue::Lock;
use rustix::io::Errno;

use crate::File;

/// How a range is locked.
///
/// ```no_run
/// # let fs = libfs::Client::connect(libfs::default_socket())?;
/// let table = fs.open("/table")?;
/// table.lock_range(libfs::LockKind::Shared, 0..4096)?;
/// // Nobody gets an exclusive lock on the first block until here.
/// table.unlock_range(0..4096)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// Others may lock it so too. The file must be open for reading.
    Shared,
    /// Nobody else may lock it. The file must be open for writing.
    Exclusive,
}

fn whole(exclusive: Option<bool>) -> Lock {
    Lock { bytes: None, exclusive }
}

fn part(kind: Option<LockKind>, range: impl RangeBounds<u64>) -> io::Result<Lock> {
    let first = match range.start_bound() {
        Bound::Included(&first) => Some(first),
        Bound::Excluded(before) => before.checked_add(1),
        Bound::Unbounded => Some(0),
    };
    let last = match range.end_bound() {
        Bound::Included(&last) => Some(last),
        Bound::Excluded(after) => after.checked_sub(1),
        Bound::Unbounded => Some(u64::MAX),
    };
    let bytes = first.zip(last.map(|last| last.min(MAX_FILE_SIZE)));
    let bytes = bytes.filter(|(first, last)| first <= last).ok_or(Errno::INVAL)?;
    Ok(Lock { bytes: Some(bytes), exclusive: kind.map(|kind| kind == LockKind::Exclusive) })
}

/// Locks belong to the open file, and end with it or with its process. Those on the whole file are
/// `flock`'s, and those on ranges are OFD locks; the two kinds ignore each other. Only regular files
/// can be locked, and no deadlock is detected.
impl File {
    /// Waits for an exclusive lock on the whole file.
    pub fn lock(&self) -> io::Result<()> {
        self.set_lock(whole(Some(true)), true)
    }

    /// Waits for a shared lock on the whole file.
    pub fn lock_shared(&self) -> io::Result<()> {
        self.set_lock(whole(Some(false)), true)
    }

    /// As [`lock`](Self::lock), without waiting.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        self.try_set_lock(Ok(whole(Some(true))))
    }

    /// As [`lock_shared`](Self::lock_shared), without waiting.
    pub fn try_lock_shared(&self) -> Result<(), TryLockError> {
        self.try_set_lock(Ok(whole(Some(false))))
    }

    /// Releases the lock on the whole file.
    pub fn unlock(&self) -> io::Result<()> {
        self.set_lock(whole(None), false)
    }

    /// Waits for a lock on a range of bytes, which replaces this file's own locks there.
    pub fn lock_range(&self, kind: LockKind, range: impl RangeBounds<u64>) -> io::Result<()> {
        self.set_lock(part(Some(kind), range)?, true)
    }

    /// As [`lock_range`](Self::lock_range), without waiting.
    pub fn try_lock_range(
        &self,
        kind: LockKind,
        range: impl RangeBounds<u64>,
    ) -> Result<(), TryLockError> {
        self.try_set_lock(part(Some(kind), range))
    }

    /// Releases whatever is locked of a range.
    pub fn unlock_range(&self, range: impl RangeBounds<u64>) -> io::Result<()> {
        self.set_lock(part(None, range)?, false)
    }

    fn try_set_lock(&self, lock: io::Result<Lock>) -> Result<(), TryLockError> {
        lock.and_then(|lock| self.set_lock(lock, false)).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => TryLockError::WouldBlock,
            _ => TryLockError::Error(error),
        })
    }
}
