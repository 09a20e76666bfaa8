//! Advisory locks in a cluster, where the head of the chain keeps them. A `flock` is a lock on every
//! byte there, since the mount cannot tell the two kinds apart.

use std::cell::RefCell;
use std::rc::Rc;

use format::{Ino, MAX_FILE_SIZE};
use protocol::cluster::{CLOSING_LIMIT, Conflict, LOCK_RETRY, LockAction, LockRequest};
use protocol::queue::Lock;
use rustc_hash::FxHashMap;

use super::descriptors::Description;
use super::service::Session;
use crate::Errno;
use crate::replica::{self, Peers};

const WHOLE: (u64, u64) = (0, MAX_FILE_SIZE);

/// The locks of one descriptor, which are released when this is dropped.
pub struct Holder {
    peers: Rc<dyn Peers>,
    ino: Ino,
    number: u64,
}

impl Holder {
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

impl Drop for Holder {
    fn drop(&mut self) {
        drop(self.peers.lock(self.request(WHOLE, None)));
    }
}

/// Gives `EAGAIN` if another lock is in the way, and then soon has the client try again.
pub async fn set(
    session: &Session,
    peers: Rc<dyn Peers>,
    file: &Description,
    lock: Lock,
) -> Result<(), Errno> {
    let service = &session.service;
    let holder = file.cluster_locks.get_or_init(|| Holder {
        peers,
        ino: file.ino(),
        number: service.locks.next_serial(),
    });
    let request = holder.request(lock.bytes.unwrap_or(WHOLE), lock.exclusive);
    let (deadline, mut awaited) = (service.reactor.now() + CLOSING_LIMIT, None);
    loop {
        let Some(conflict) = holder.peers.lock(request).await? else { return Ok(()) };
        if !conflict.may_be_over(&mut awaited) || service.reactor.now() > deadline {
            break;
        }
        service.reactor.sleep(LOCK_RETRY).await;
    }
    if lock.bytes.is_none() {
        holder.release().await;
    }
    let (reactor, locks, client) =
        (service.reactor.clone(), service.locks.clone(), Rc::downgrade(&session.attachment));
    service.reactor.spawn(async move {
        reactor.sleep(LOCK_RETRY).await;
        client.upgrade().inspect(|client| locks.wake(client));
    });
    Err(Errno::AGAIN)
}

/// The kernel's owners that may hold locks, by file.
pub type Relayed = RefCell<FxHashMap<(Ino, u64), Holder>>;

/// Passes on a request of the kernel's, and gives the lock that is in the way.
pub async fn relay(session: &Session, request: LockRequest) -> Result<Option<Conflict>, Errno> {
    let (peers, LockRequest { ino, holder: number, .. }) =
        (replica::peers(&session.service.fs.0).ok_or(Errno::NOLCK)?, request);
    let answer = peers.lock(request);
    let sets = request.action == LockAction::Set;
    if sets && (request.bytes, request.exclusive) == (WHOLE, None) {
        session.relayed_locks.borrow_mut().remove(&(ino, number));
    }
    let answer = answer.await;
    if sets && request.exclusive.is_some() && !matches!(answer, Ok(Some(_))) {
        session.relayed_locks.borrow_mut().entry((ino, number)).or_insert_with(|| Holder {
            peers,
            ino,
            number,
        });
    }
    answer
}
