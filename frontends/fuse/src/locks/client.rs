//! Asking the cluster's head for locks on behalf of the kernel's lock owners.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use format::{Ino, MAX_FILE_SIZE};
use fuser::{Errno, FileHandle, INodeNo, LockOwner, ReplyEmpty, ReplyLock};
use libfs::frontend::Connection;
use protocol::cluster::{CLOSING_LIMIT, Conflict, LockAction, LockRequest};
use protocol::queue::{Call, MountCall};

use super::owners::{Close, Owners};
use crate::convert::errno;
use crate::sync::locked;

const F_RDLCK: i32 = 0;
const F_WRLCK: i32 = 1;
const F_UNLCK: i32 = 2;

pub struct LockClient {
    runtime: Arc<Connection>,
    owners: Mutex<Owners>,
    /// Count the FLUSH and RELEASE requests.
    closes_begun: AtomicU64,
    closes_ended: AtomicU64,
}

/// Lasts while a FLUSH or a RELEASE is being handled.
pub struct Closing<'a>(&'a LockClient);

/// A request that has yet to be answered.
pub struct Waiter {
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
    pub fn new(mut request: LockRequest, through: FileHandle, reply: Reply) -> Waiter {
        if matches!(reply, Reply::Test(_)) {
            request.action = LockAction::Test;
        }
        Waiter { request, through, reply, since: Instant::now(), awaited: [None; 2] }
    }

    pub fn unless_interrupted(self) -> Option<Waiter> {
        match self.reply {
            Reply::Wait(reply, thread) if has_signal(thread) => {
                reply.error(Errno::EINTR);
                None
            }
            _ => Some(self),
        }
    }
}

impl LockClient {
    pub fn new(runtime: Arc<Connection>) -> LockClient {
        LockClient {
            runtime,
            owners: Mutex::default(),
            closes_begun: 0.into(),
            closes_ended: 0.into(),
        }
    }

    fn owners(&self) -> MutexGuard<'_, Owners> {
        locked(&self.owners)
    }

    fn ask(&self, request: LockRequest) -> io::Result<Option<Conflict>> {
        self.runtime.call(Call::Mount(MountCall::Lock(request)))
    }

    /// Unlocks all of an owner's bytes, or says what has become of it. The head hears of that even if
    /// its answer does not come.
    fn tell(&self, ino: Ino, holder: u64, action: LockAction) {
        let bytes = (0, MAX_FILE_SIZE);
        let _ = self.ask(LockRequest { ino, holder, bytes, exclusive: None, action });
    }

    /// Answers a request, or gives it back if it is to be tried again.
    pub fn attempt(&self, mut waiter: Waiter) -> Option<Waiter> {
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
    pub fn end(&self, ino: Ino, ends: impl Fn(u64, FileHandle) -> bool) {
        let ending = self.owners().begin_end(ino, ends);
        for owner in ending {
            self.tell(ino, owner, LockAction::Set);
            self.owners().remove(ino, owner);
        }
    }

    /// Marks the locks that were taken through `handle` as closing, and gives `watch` each owner's close.
    pub fn begin_close(&self, ino: Ino, handle: FileHandle, watch: impl Fn(Close)) {
        let closes = self.owners().begin_close(ino, handle);
        for close in closes {
            self.tell(ino, close.owner, LockAction::Closing(close.number));
            watch(close);
        }
    }

    /// Whether nothing has become of the owner since `close`.
    pub fn is_undecided(&self, close: Close) -> bool {
        self.owners().is_undecided(close)
    }

    /// Notes that `close` was not its owner's last.
    pub fn outlive(&self, close: Close) {
        self.owners().outlive(close);
        self.tell(close.ino, close.owner, LockAction::Outlived(close.number));
    }

    pub fn closing(&self) -> Closing<'_> {
        self.closes_begun.fetch_add(1, SeqCst);
        Closing(self)
    }

    /// Whether no close has been under way since `ended` of them had ended. Brings that up to date.
    pub fn is_quiet_since(&self, ended: &mut u64) -> bool {
        std::mem::replace(ended, self.closes_ended.load(SeqCst)) == self.closes_begun.load(SeqCst)
    }
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.closes_ended.fetch_add(1, SeqCst);
    }
}

/// Whether a thread has a signal to take. The mount declines the kernel's interrupts, so without
/// this even SIGKILL would not end a wait.
fn has_signal(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name: &str| {
        let text = status.lines().find_map(|line| line.strip_prefix(name));
        text.and_then(|text| u64::from_str_radix(text.trim(), 16).ok()).unwrap_or(0)
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}
