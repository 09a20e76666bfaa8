//! Locks in a cluster, which the kernel cannot keep by itself. A `flock` comes as a lock on every byte.
//!
//! A `flock` or an OFD lock ends with the last descriptor of its open file. The kernel says so with a
//! RELEASE, for which `close` does not wait. It does wait for a FLUSH, which comes for every
//! descriptor and does not say whether that is the last. So a FLUSH marks the file's locks as
//! closing, and a request that meets such a lock is put off until the RELEASE has come, or should
//! long have come. Only a RELEASE ends the lock.

mod owners;
mod retry;

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use format::{Ino, MAX_FILE_SIZE};
use fuser::{Errno, FileHandle, INodeNo, LockOwner, ReplyEmpty, ReplyLock};
use libfs::frontend::Mount;
use protocol::cluster::{CLOSING_LIMIT, Conflict, LockAction, LockRequest};
use protocol::queue::MountCall;

use crate::files::locked;
use crate::handler::errno;
use owners::{Close, Owners};
use retry::Job;

const F_RDLCK: i32 = 0;
const F_WRLCK: i32 = 1;
const F_UNLCK: i32 = 2;

pub struct Locks {
    keeper: Arc<Keeper>,
    jobs: Sender<Job>,
}

struct Keeper {
    mount: Mount,
    owners: Mutex<Owners>,
    /// Count the FLUSH and RELEASE requests.
    closes_begun: AtomicU64,
    closes_ended: AtomicU64,
}

/// Lasts while a FLUSH or a RELEASE is being handled.
pub struct Closing<'a>(&'a Keeper);

/// A request that has yet to be answered.
struct Waiter {
    request: LockRequest,
    through: FileHandle,
    reply: Reply,
    since: Instant,
    /// What [`Conflict::may_be_over`] keeps up, for a namesake here and for a lock at the head.
    awaited: [Option<Conflict>; 2],
}

/// Where the answer to a request goes.
pub enum Reply {
    Test(ReplyLock),
    Set(ReplyEmpty),
    /// To the thread of this id, which waits until it has the lock.
    Wait(ReplyEmpty, u32),
}

pub fn request(
    ino: INodeNo,
    owner: LockOwner,
    (first, last): (u64, u64),
    kind: i32,
) -> LockRequest {
    let exclusive = (kind != F_UNLCK).then_some(kind == F_WRLCK);
    LockRequest {
        ino: Ino(ino.0),
        holder: owner.0,
        bytes: (first, last.min(MAX_FILE_SIZE)),
        exclusive,
        action: LockAction::Set,
    }
}

impl Reply {
    fn send(self, answer: io::Result<Option<Conflict>>) {
        match (self, answer) {
            // The holder may be on another node, so no process is named.
            (Reply::Test(reply), Ok(Some(Conflict { range, .. }))) => {
                let kind = if range.exclusive { F_WRLCK } else { F_RDLCK };
                reply.locked(range.first, range.last, kind, 0)
            }
            (Reply::Test(reply), Ok(None)) => reply.locked(0, 0, F_UNLCK, 0),
            (Reply::Test(reply), Err(error)) => reply.error(errno(error)),
            (Reply::Set(reply) | Reply::Wait(reply, _), answer) => match answer {
                Ok(Some(_)) => reply.error(Errno::EAGAIN),
                Ok(None) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            },
        }
    }
}

impl Waiter {
    fn unless_interrupted(self) -> Option<Waiter> {
        match self.reply {
            Reply::Wait(reply, thread) if retry::has_signal(thread) => {
                reply.error(Errno::EINTR);
                None
            }
            _ => Some(self),
        }
    }
}

impl Keeper {
    fn owners(&self) -> MutexGuard<'_, Owners> {
        locked(&self.owners)
    }

    fn ask(&self, request: LockRequest) -> io::Result<Option<Conflict>> {
        self.mount.call(MountCall::Lock(request))
    }

    /// Unlocks all of an owner's bytes, or says what has become of it. The head hears of that even if
    /// its answer does not come.
    fn tell(&self, ino: Ino, holder: u64, action: LockAction) {
        let bytes = (0, MAX_FILE_SIZE);
        let _ = self.ask(LockRequest { ino, holder, bytes, exclusive: None, action });
    }

    /// Answers a request, or gives it back if it is to be tried again.
    fn attempt(&self, mut waiter: Waiter) -> Option<Waiter> {
        let Waiter { request, through, reply, since, awaited: [here, at_head] } = &mut waiter;
        let has_time = since.elapsed() < CLOSING_LIMIT;
        let namesake = self.owners().namesake(*request, *through);
        if has_time && namesake.is_some_and(|namesake| namesake.may_be_over(here)) {
            return Some(waiter);
        }
        let answer = self.ask(*request);
        if let Ok(Some(conflict)) = answer {
            if matches!(reply, Reply::Wait(..)) || (has_time && conflict.may_be_over(at_head)) {
                return Some(waiter);
            }
        } else if request.action == LockAction::Set && request.exclusive.is_some() {
            // One whose answer did not come may have been granted.
            self.owners().add(*request, *through);
        }
        waiter.reply.send(answer);
        None
    }

    /// Ends the locks on a file of those owners, each with its handle, that `ends` picks.
    fn end(&self, ino: Ino, ends: impl Fn(u64, FileHandle) -> bool) {
        let ending = self.owners().begin_end(ino, ends);
        for owner in ending {
            self.tell(ino, owner, LockAction::Set);
            self.owners().remove(ino, owner);
        }
    }

    fn outlive(&self, close: Close) {
        self.owners().outlive(close);
        self.tell(close.ino, close.owner, LockAction::Outlived(close.number));
    }

    fn closing(&self) -> Closing<'_> {
        self.closes_begun.fetch_add(1, SeqCst);
        Closing(self)
    }

    /// Whether no close has been under way since `ended` of them had ended. Brings that up to date.
    fn is_quiet_since(&self, ended: &mut u64) -> bool {
        std::mem::replace(ended, self.closes_ended.load(SeqCst)) == self.closes_begun.load(SeqCst)
    }
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.closes_ended.fetch_add(1, SeqCst);
    }
}

impl Locks {
    pub fn start(mount: Mount) -> io::Result<Locks> {
        let keeper = Arc::new(Keeper {
            mount,
            owners: Mutex::default(),
            closes_begun: AtomicU64::new(0),
            closes_ended: AtomicU64::new(0),
        });
        let (served, (jobs, arrivals)) = (keeper.clone(), channel());
        std::thread::Builder::new()
            .name("csdfs-locks".into())
            .spawn(move || retry::serve(&served, &arrivals))?;
        Ok(Locks { keeper, jobs })
    }

    /// Sets a lock or tests it, as `reply` says.
    pub fn handle(&self, mut request: LockRequest, through: FileHandle, reply: Reply) {
        if matches!(reply, Reply::Test(_)) {
            request.action = LockAction::Test;
        }
        let waiter = Waiter { request, through, reply, since: Instant::now(), awaited: [None; 2] };
        if let Some(waiter) = self.keeper.attempt(waiter) {
            let _ = self.jobs.send(Job::Retry(waiter));
        }
    }

    /// A process closes a descriptor of `handle`. That ends its `fcntl` locks on the file, and may
    /// end the locks of the open file.
    pub fn flush(&self, ino: INodeNo, handle: FileHandle, closer: LockOwner) -> Closing<'_> {
        let (closing, ino) = (self.keeper.closing(), Ino(ino.0));
        self.keeper.end(ino, |owner, _| owner == closer.0);
        let closes = self.keeper.owners().begin_close(ino, handle);
        for close in closes {
            self.keeper.tell(ino, close.owner, LockAction::Closing(close.number));
            let _ = self.jobs.send(Job::Watch(close));
        }
        closing
    }

    /// The open file of `handle` is gone, and its locks end.
    pub fn release(&self, ino: INodeNo, handle: FileHandle) -> Closing<'_> {
        let closing = self.keeper.closing();
        self.keeper.end(Ino(ino.0), |_, through| through == handle);
        closing
    }
}
