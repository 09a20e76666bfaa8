//! Sleeping until a descriptor is signalled.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{EventfdFlags, Timespec, epoll, eventfd};

pub(super) struct Parker {
    epoll: OwnedFd,
    bell: Bell,
}

/// Wakes a reactor from any thread. A ring is never lost: if the reactor is awake, it ends the
/// next sleep instead.
#[derive(Clone)]
pub struct Bell(Arc<OwnedFd>);

impl Bell {
    /// Makes the reactor run its pollers.
    pub fn ring(&self) {
        // Fails only if the counter is full, after 2^64 rings.
        let _ = rustix::io::write(&*self.0, &1u64.to_ne_bytes());
    }
}

impl Parker {
    pub fn new() -> io::Result<Parker> {
        let bell = Bell(Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?));
        let parker = Parker { epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?, bell };
        parker.watch(parker.bell.0.as_fd())?;
        Ok(parker)
    }

    pub fn bell(&self) -> Bell {
        self.bell.clone()
    }

    pub fn watch(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        let flags = epoll::EventFlags::IN | epoll::EventFlags::ET;
        Ok(epoll::add(&self.epoll, fd, epoll::EventData::new_u64(0), flags)?)
    }

    pub fn unwatch(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        Ok(epoll::delete(&self.epoll, fd)?)
    }

    pub fn park(&self, timeout: Option<Duration>) {
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let mut events = [MaybeUninit::uninit(); 64];
        // Which descriptor it was does not matter, and an interruption is one more wake-up.
        let _ = epoll::wait(&self.epoll, &mut events, timeout.as_ref());
    }
}
