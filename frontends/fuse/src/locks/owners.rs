//! The kernel's lock owners that may hold locks: processes for `fcntl` locks, and open files for
//! `flock` and OFD locks.

use format::Ino;
use fuser::FileHandle;
use protocol::cluster::{Conflict, LockRequest, LockedRange};
use rustc_hash::FxHashMap;

#[derive(Default)]
pub struct Owners {
    files: FxHashMap<Ino, Vec<Owner>>,
    /// Numbers the closes.
    closes: u64,
}

struct Owner {
    id: u64,
    /// The handle that it last used.
    through: FileHandle,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    /// The close of this number may have been its last.
    Closing(u64),
    /// Its locks are being released, after the close of this number if it is not 0.
    Ending(u64),
}

/// One close of a descriptor, after which an owner may be gone.
#[derive(Clone, Copy)]
pub struct Close {
    pub ino: Ino,
    pub owner: u64,
    pub number: u64,
}

impl Owner {
    fn is_ending(&self) -> bool {
        matches!(self.state, State::Ending(_))
    }
}

impl Owners {
    fn of(&mut self, ino: Ino) -> impl Iterator<Item = &mut Owner> {
        self.files.get_mut(&ino).into_iter().flatten()
    }

    /// Notes that the holder of `request` may have a lock.
    pub fn add(&mut self, request: LockRequest, through: FileHandle) {
        let owners = self.files.entry(request.ino).or_default();
        match owners.iter_mut().find(|owner| owner.id == request.holder) {
            Some(owner) if owner.is_ending() => {
                (owner.through, owner.state) = (through, State::Open)
            }
            Some(owner) => owner.through = through,
            None => owners.push(Owner { id: request.holder, through, state: State::Open }),
        }
    }

    /// The kernel names an open file by its address, which the next one to be opened may get before
    /// the first has been released here. This gives such a namesake of the request's holder as a
    /// conflict, since the two would otherwise share their locks, and lose them together.
    pub fn namesake(&mut self, request: LockRequest, through: FileHandle) -> Option<Conflict> {
        let owner = self.of(request.ino).find(|owner| owner.id == request.holder)?;
        let number = match owner.state {
            State::Closing(number) if owner.through != through => number,
            State::Ending(number) => number,
            State::Closing(_) | State::Open => return None,
        };
        let (first, last) = request.bytes;
        let range = LockedRange { holder: owner.id, first, last, exclusive: true };
        Some(Conflict { range, closing: Some(number) })
    }

    /// Notes that a descriptor of `handle` is being closed.
    pub fn begin_close(&mut self, ino: Ino, handle: FileHandle) -> Vec<Close> {
        self.closes += 1;
        let number = self.closes;
        let begin = |owner: &mut Owner| {
            owner.state = State::Closing(number);
            Close { ino, owner: owner.id, number }
        };
        self.of(ino).filter(|it| it.through == handle && !it.is_ending()).map(begin).collect()
    }

    /// Whether nothing has become of the owner since `close`.
    pub fn is_undecided(&mut self, close: Close) -> bool {
        self.of(close.ino)
            .any(|it| it.id == close.owner && it.state == State::Closing(close.number))
    }

    /// Notes that the owner has outlived `close`.
    pub fn outlive(&mut self, close: Close) {
        let closing = self.of(close.ino).filter(|it| it.state == State::Closing(close.number));
        closing.filter(|it| it.id == close.owner).for_each(|it| it.state = State::Open);
    }

    /// Gives the owners, each with its handle, that `ends` picks. They stay until they are removed.
    pub fn begin_end(&mut self, ino: Ino, ends: impl Fn(u64, FileHandle) -> bool) -> Vec<u64> {
        let begin = |owner: &mut Owner| {
            owner.state = match owner.state {
                State::Open => State::Ending(0),
                State::Closing(number) | State::Ending(number) => State::Ending(number),
            };
            owner.id
        };
        self.of(ino).filter(|it| ends(it.id, it.through)).map(begin).collect()
    }

    /// Forgets an owner whose locks have been released, unless it has taken another meanwhile.
    pub fn remove(&mut self, ino: Ino, id: u64) {
        let Some(owners) = self.files.get_mut(&ino) else { return };
        owners.retain(|owner| owner.id != id || !owner.is_ending());
        if owners.is_empty() {
            self.files.remove(&ino);
        }
    }
}
