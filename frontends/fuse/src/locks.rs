//! Locks in a cluster, which the kernel cannot keep by itself. A `flock` comes as a lock on every byte.

use std::io;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use format::cluster::{LOCK_RETRY, LockRequest, LockedRange};
use format::queue::MountCall;
use format::{Ino, MAX_FILE_SIZE};
use fuser::{Errno, FileHandle, INodeNo, LockOwner, ReplyEmpty, ReplyLock};
use libfs::frontend::Mount;
use rustc_hash::FxHashMap;

use crate::files::locked;
use crate::handler::errno;

const F_RDLCK: i32 = 0;
const F_WRLCK: i32 = 1;
const F_UNLCK: i32 = 2;

pub struct Locks {
    keeper: Arc<Keeper>,
    waiters: Sender<Waiter>,
}

struct Keeper {
    mount: Mount,
    /// For each file, the owners that may hold locks, each with the handle that it last used.
    owners: Mutex<FxHashMap<Ino, Vec<(u64, FileHandle)>>>,
}

struct Waiter {
    request: LockRequest,
    through: FileHandle,
    thread: u32,
    reply: ReplyEmpty,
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
        test: false,
    }
}

impl Keeper {
    fn ask(&self, request: LockRequest) -> io::Result<Option<LockedRange>> {
        self.mount.call(MountCall::Lock(request))
    }

    /// Gives the reply back if another lock is in the way.
    fn try_set(
        &self,
        request: LockRequest,
        through: FileHandle,
        reply: ReplyEmpty,
    ) -> Option<ReplyEmpty> {
        let answer = self.ask(request);
        // One whose answer did not come may have been granted.
        if request.exclusive.is_some() && !matches!(answer, Ok(Some(_))) {
            let mut files = locked(&self.owners);
            let owners = files.entry(request.ino).or_default();
            owners.retain(|&(owner, _)| owner != request.holder);
            owners.push((request.holder, through));
        }
        match answer {
            Ok(Some(_)) => return Some(reply),
            Ok(None) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
        None
    }

    /// Tries again for each waiter in turn, so that none takes up a thread.
    fn serve(&self, arrivals: &Receiver<Waiter>) {
        let (mut waiters, mut due) = (Vec::new(), Instant::now());
        loop {
            let pause = if waiters.is_empty() {
                Duration::MAX
            } else {
                due.saturating_duration_since(Instant::now())
            };
            match arrivals.recv_timeout(pause) {
                Ok(waiter) => waiters.push(waiter),
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {
                    let retry = |waiter: Waiter| {
                        if has_signal(waiter.thread) {
                            waiter.reply.error(Errno::EINTR);
                            return None;
                        }
                        Some(Waiter {
                            reply: self.try_set(waiter.request, waiter.through, waiter.reply)?,
                            ..waiter
                        })
                    };
                    waiters = waiters.into_iter().filter_map(retry).collect();
                    due = Instant::now() + LOCK_RETRY;
                }
            }
        }
    }
}

/// Whether a thread has a signal to take. fuser does not pass the kernel's interruptions on, and
/// without them even SIGKILL would not end a wait.
fn has_signal(thread: u32) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mask = |name: &str| {
        let text = status.lines().find_map(|line| line.strip_prefix(name));
        text.and_then(|text| u64::from_str_radix(text.trim(), 16).ok()).unwrap_or(0)
    };
    (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") != 0
}

impl Locks {
    pub fn start(mount: Mount) -> io::Result<Locks> {
        let (keeper, (waiters, arrivals)) =
            (Arc::new(Keeper { mount, owners: Mutex::default() }), channel());
        let served = keeper.clone();
        std::thread::Builder::new()
            .name("csdfs-locks".into())
            .spawn(move || served.serve(&arrivals))?;
        Ok(Locks { keeper, waiters })
    }

    /// The holder may be on another node, so no process is named.
    pub fn test(&self, request: LockRequest, reply: ReplyLock) {
        match self.keeper.ask(LockRequest { test: true, ..request }) {
            Ok(Some(it)) => {
                reply.locked(it.first, it.last, if it.exclusive { F_WRLCK } else { F_RDLCK }, 0)
            }
            Ok(None) => reply.locked(0, 0, F_UNLCK, 0),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Sets a lock, for a thread that waits or for one that does not.
    pub fn set(
        &self,
        request: LockRequest,
        through: FileHandle,
        waiting: Option<u32>,
        reply: ReplyEmpty,
    ) {
        match (self.keeper.try_set(request, through, reply), waiting) {
            (Some(reply), Some(thread)) => {
                drop(self.waiters.send(Waiter { request, through, thread, reply }))
            }
            (Some(reply), None) => reply.error(Errno::EAGAIN),
            (None, _) => {}
        }
    }

    /// Ends the locks on a file of those owners, each with its handle, that `ends` picks.
    pub fn release(&self, ino: INodeNo, ends: impl Fn(u64, FileHandle) -> bool) {
        let ended: Vec<_> = {
            let mut files = locked(&self.keeper.owners);
            let Some(owners) = files.get_mut(&Ino(ino.0)) else { return };
            let ended =
                owners.extract_if(.., |&mut (owner, through)| ends(owner, through)).collect();
            if owners.is_empty() {
                files.remove(&Ino(ino.0));
            }
            ended
        };
        for (owner, _) in ended {
            // An unlock is made even if its answer does not come.
            let _ = self.keeper.ask(request(ino, LockOwner(owner), (0, MAX_FILE_SIZE), F_UNLCK));
        }
    }
}
