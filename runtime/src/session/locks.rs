//! Advisory locks, while there is neither a mount nor a cluster. They belong to descriptors, as
//! `flock` and OFD locks do.
//!
//! Nobody waits here, so a blocked lock takes up no queue. A client that is refused sleeps on a word
//! of its region, and tries again when a lock on that file is released.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::Release;

use format::Ino;
use protocol::queue::Lock;
use rustc_hash::FxHashMap;
use rustix::io::Errno;
use rustix::thread::futex;

use super::memory::Attachment;
use crate::store::locks::FileLocks;

/// The most locked ranges that one client holds.
const CLIENT_LOCKS: usize = 16_384;

#[derive(Default)]
pub struct Locks {
    files: RefCell<FxHashMap<Ino, Locked>>,
    /// Numbers both the holders and the releases.
    serial: Cell<u64>,
}

#[derive(Default)]
struct Locked {
    held: FileLocks,
    refused: Vec<Weak<Attachment>>,
}

/// A `flock` is a lock on a byte that no range reaches.
const FLOCK: (u64, u64) = (u64::MAX, u64::MAX);

/// The locks of one descriptor, which are released when this is dropped.
pub struct LockOwner {
    locks: Rc<Locks>,
    ino: Ino,
    number: u64,
    /// The locks of its client.
    count: Rc<Cell<usize>>,
}

impl Locks {
    /// Has a client try again for the locks that it waits for.
    pub fn wake(&self, client: &Attachment) {
        let word = client.control().signs.unlocks();
        word.store(self.next_serial() as u32, Release);
        // The client's wait has a timeout, so a failure here only delays it.
        let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
    }

    pub fn next_serial(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1) + 1
    }

    pub fn holder(self: &Rc<Self>, ino: Ino, count: Rc<Cell<usize>>) -> LockOwner {
        LockOwner { locks: self.clone(), ino, number: self.next_serial(), count }
    }
}

impl LockOwner {
    /// Gives `EAGAIN` if another lock is in the way, and then wakes `client` at the next release.
    pub fn set(&self, lock: Lock, client: &Rc<Attachment>) -> Result<(), Errno> {
        if lock.bytes.is_some_and(|(first, last)| first > last || last > format::MAX_FILE_SIZE) {
            return Err(Errno::INVAL);
        }
        let result = self.change(lock.bytes.unwrap_or(FLOCK), lock.exclusive);
        if result == Err(Errno::AGAIN) {
            // As in Linux, a `flock` is given up by a conversion that fails. Two holders who both
            // upgrade would otherwise wait for each other.
            if lock.bytes.is_none() {
                self.change(FLOCK, None)?;
            }
            let (mut files, client) = (self.locks.files.borrow_mut(), Rc::downgrade(client));
            let refused = &mut files.entry(self.ino).or_default().refused;
            refused.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&client));
            refused.push(client);
        }
        result
    }

    fn change(&self, bytes: (u64, u64), exclusive: Option<bool>) -> Result<(), Errno> {
        let mut files = self.locks.files.borrow_mut();
        let none = FileLocks::default();
        let held = files.get(&self.ino).map_or(&none, |locked| &locked.held);
        let change = held.plan(self.number, bytes, exclusive).ok_or(Errno::AGAIN)?;
        let count = self.count.get() + change.after.len() - change.before.len();
        if count > CLIENT_LOCKS {
            return Err(Errno::NOLCK);
        }
        self.count.set(count);
        let locked = files.entry(self.ino).or_default();
        if locked.held.apply(change) && exclusive != Some(true) {
            for client in locked.refused.drain(..).filter_map(|client| client.upgrade()) {
                self.locks.wake(&client);
            }
        }
        if locked.held.is_empty() {
            files.remove(&self.ino);
        }
        Ok(())
    }
}

impl Drop for LockOwner {
    fn drop(&mut self) {
        self.change((0, u64::MAX), None).expect("releasing everything splits nothing");
    }
}
