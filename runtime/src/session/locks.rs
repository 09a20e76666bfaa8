//! Advisory locks, while there is no mount. They belong to descriptors, as `flock` and OFD locks do.
//!
//! Nobody waits here, so a blocked lock takes up no queue. A client that is refused sleeps on a word
//! of its region, and tries again when a lock on that file is released.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::Release;

use format::Ino;
use format::queue::Lock;
use rustc_hash::FxHashMap;
use rustix::thread::futex;

use super::memory::Attachment;
use crate::Errno;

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
    held: Vec<Held>,
    refused: Vec<Weak<Attachment>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Held {
    holder: u64,
    first: u64,
    last: u64,
    exclusive: bool,
}

/// A `flock` is a lock on a byte that no range reaches.
const FLOCK: (u64, u64) = (u64::MAX, u64::MAX);

/// The locks of one descriptor, which are released when this is dropped.
pub struct Holder {
    locks: Rc<Locks>,
    ino: Ino,
    number: u64,
    /// The locks of its client.
    count: Rc<Cell<usize>>,
}

/// The locks of a file once `holder` has the bytes from `first` to `last` so, unless others object.
fn with_lock(
    held: &[Held],
    holder: u64,
    (first, last): (u64, u64),
    exclusive: Option<bool>,
) -> Option<Vec<Held>> {
    let mut new = exclusive.map(|exclusive| Held { holder, first, last, exclusive });
    let mut after = Vec::new();
    for &old in held {
        let overlaps = old.first <= last && first <= old.last;
        let touches = old.first <= last.saturating_add(1) && first <= old.last.saturating_add(1);
        match &mut new {
            Some(new) if old.holder != holder && overlaps && (old.exclusive || new.exclusive) => {
                return None;
            }
            Some(new) if old.holder == holder && touches && old.exclusive == new.exclusive => {
                (new.first, new.last) = (new.first.min(old.first), new.last.max(old.last));
            }
            _ if old.holder == holder && overlaps => {
                after.extend((old.first < first).then(|| Held { last: first - 1, ..old }));
                after.extend((old.last > last).then(|| Held { first: last + 1, ..old }));
            }
            _ => after.push(old),
        }
    }
    after.extend(new);
    Some(after)
}

impl Locks {
    fn next_serial(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1) + 1
    }

    pub fn holder(self: &Rc<Self>, ino: Ino, count: Rc<Cell<usize>>) -> Holder {
        Holder { locks: self.clone(), ino, number: self.next_serial(), count }
    }
}

impl Holder {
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
        let before = files.get(&self.ino).map_or(&[][..], |locked| &locked.held);
        let after = with_lock(before, self.number, bytes, exclusive).ok_or(Errno::AGAIN)?;
        let count = self.count.get() + after.len() - before.len();
        if count > CLIENT_LOCKS {
            return Err(Errno::NOLCK);
        }
        self.count.set(count);
        let locked = files.entry(self.ino).or_default();
        if std::mem::replace(&mut locked.held, after) != locked.held && exclusive != Some(true) {
            for client in locked.refused.drain(..).filter_map(|client| client.upgrade()) {
                let word = client.control().signs.unlocks();
                word.store(self.locks.next_serial() as u32, Release);
                // The client's wait has a timeout, so a failure here only delays it.
                let _ = futex::wake(word, futex::Flags::empty(), i32::MAX as u32);
            }
        }
        if locked.held.is_empty() {
            files.remove(&self.ino);
        }
        Ok(())
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        self.change((0, u64::MAX), None).expect("releasing everything splits nothing");
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn ranges_follow_a_model_of_single_bytes(
            steps in prop::collection::vec((0..3usize, 0..12usize, 0..6usize, any::<Option<bool>>()), 0..40),
        ) {
            let (mut held, mut model) = (Vec::new(), [[None::<bool>; 18]; 3]);
            for (holder, first, more, exclusive) in steps {
                let bytes = first..=first + more;
                let others = (0..3).filter(|&other| other != holder);
                let mut theirs = others.flat_map(|other| &model[other][bytes.clone()]).flatten();
                let refused = exclusive.is_some_and(|ours| theirs.any(|&theirs| ours || theirs));
                let after = with_lock(&held, holder as u64, (first as u64, (first + more) as u64), exclusive);
                prop_assert_eq!(after.is_none(), refused);
                if let Some(after) = after {
                    held = after;
                    model[holder][bytes].fill(exclusive);
                }
                let mut actual = [[None; 18]; 3];
                for lock in &held {
                    actual[lock.holder as usize][lock.first as usize..=lock.last as usize].fill(Some(lock.exclusive));
                }
                prop_assert_eq!(actual, model);
                let runs = model.iter().flat_map(|bytes| bytes.chunk_by(|a, b| a == b));
                prop_assert_eq!(held.len(), runs.filter(|run| run[0].is_some()).count());
            }
        }
    }
}
