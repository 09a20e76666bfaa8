//! Advisory locks in a cluster, where the head of the chain keeps them. A `flock` is a lock on every
//! byte there, since the mount cannot tell the two kinds apart.

use std::cell::RefCell;
use std::rc::Rc;

use format::{Ino, MAX_FILE_SIZE};
use protocol::cluster::{CLOSING_LIMIT, Conflict, LOCK_RETRY, LockAction, LockRequest};
use protocol::queue::Lock;
use reactor::Handle;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use super::locks::Locks;
use super::memory::Attachment;
use crate::tasks::replica::Peers;

const WHOLE: (u64, u64) = (0, MAX_FILE_SIZE);

/// The locks of one descriptor, which are released when this is dropped.
pub struct ClusterLockOwner {
    peers: Rc<dyn Peers>,
    ino: Ino,
    number: u64,
}

impl ClusterLockOwner {
    pub fn new(peers: Rc<dyn Peers>, ino: Ino, number: u64) -> ClusterLockOwner {
        ClusterLockOwner { peers, ino, number }
    }

    fn request(&self, bytes: (u64, u64), exclusive: Option<bool>) -> LockRequest {
        LockRequest {
            ino: self.ino,
            holder: self.number,
            bytes,
            exclusive,
            action: LockAction::Set,
        }
    }

    /// Returns once other nodes can take what this held.
    pub async fn release(&self) {
        // A node that cannot reach the head loses its locks anyway.
        let _ = self.peers.lock(self.request(WHOLE, None)).await;
    }
}

impl Drop for ClusterLockOwner {
    fn drop(&mut self) {
        drop(self.peers.lock(self.request(WHOLE, None)));
    }
}

/// Gives `EAGAIN` if another lock is in the way, and then soon has the client try again.
pub async fn set(
    holder: &ClusterLockOwner,
    lock: Lock,
    reactor: &Handle,
    locks: &Rc<Locks>,
    client: &Rc<Attachment>,
) -> Result<(), Errno> {
    let request = holder.request(lock.bytes.unwrap_or(WHOLE), lock.exclusive);
    let (deadline, mut awaited) = (reactor.now() + CLOSING_LIMIT, None);
    loop {
        let Some(conflict) = holder.peers.lock(request).await? else { return Ok(()) };
        if !conflict.may_be_over(&mut awaited) || reactor.now() > deadline {
            break;
        }
        reactor.sleep(LOCK_RETRY).await;
    }
    if lock.bytes.is_none() {
        holder.release().await;
    }
    let pause = reactor.clone();
    let locks = locks.clone();
    let client = Rc::downgrade(client);
    reactor.spawn(async move {
        pause.sleep(LOCK_RETRY).await;
        client.upgrade().inspect(|client| locks.wake(client));
    });
    Err(Errno::AGAIN)
}

/// The kernel's owners that may hold locks, by file.
pub type Relayed = RefCell<FxHashMap<(Ino, u64), ClusterLockOwner>>;

/// Passes on a request of the kernel's, and gives the lock that is in the way.
pub async fn relay(
    peers: Rc<dyn Peers>,
    relayed: &Relayed,
    request: LockRequest,
) -> Result<Option<Conflict>, Errno> {
    let LockRequest { ino, holder: number, .. } = request;
    let answer = peers.lock(request);
    let sets = request.action == LockAction::Set;
    if sets && (request.bytes, request.exclusive) == (WHOLE, None) {
        relayed.borrow_mut().remove(&(ino, number));
    }
    let answer = answer.await;
    if sets && request.exclusive.is_some() && !matches!(answer, Ok(Some(_))) {
        relayed.borrow_mut().entry((ino, number)).or_insert_with(|| ClusterLockOwner {
            peers,
            ino,
            number,
        });
    }
    answer
}
