//! What passes between the acceptor's thread and the reactor.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{self};
use std::sync::mpsc::Sender;

use pmem::{LogFile, Region};
use reactor::Bell;
use rustix::event::{EventfdFlags, eventfd};

use crate::ops::permission::Credentials;

/// Names a client for as long as the runtime lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientId(pub u64);

/// From the acceptor to the reactor.
pub enum News {
    Arrived(Arrival),
    Left(ClientId),
    /// Somebody who is no client wants the status.
    Asked(Sender<String>),
}

/// What a client shares with the runtime. Letting go of it can block, so the acceptor does that last.
#[derive(Clone)]
pub struct ClientMemory {
    pub region: Region,
    /// Takes the place of the region's write log.
    pub log: Option<Arc<LogFile>>,
}

/// A client whose region is sealed.
pub struct Arrival {
    pub who: Credentials,
    pub pid: u32,
    pub hugepages: bool,
    /// The client signals it to wake the reactor. It is never read or written here: the client
    /// shares its flags and its counter, and could make either call block.
    pub eventfd: OwnedFd,
    pub memory: ClientMemory,
    /// Last, so that the acceptor has the only references to the memory when it gets this back.
    pub permit: Permit,
}

/// Gets the reactor's attention from any thread, at the cost of one load in each of its turns.
pub struct Signals {
    news: AtomicBool,
    stopping: AtomicBool,
    bell: Bell,
}

impl Signals {
    pub fn new(bell: Bell) -> Arc<Signals> {
        Arc::new(Signals { news: false.into(), stopping: false.into(), bell })
    }

    pub fn raise(&self) {
        self.news.swap(true, Ordering::Release);
        self.bell.ring();
    }

    /// Whether anything has been raised since the last call.
    pub fn take(&self) -> bool {
        self.news.load(Ordering::Relaxed) && self.news.swap(false, Ordering::Acquire)
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.raise();
    }

    pub fn stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}

/// From the reactor to the acceptor.
pub enum Order {
    /// Nothing uses this client's region any more.
    Release(ClientId),
    Quit,
}

/// Carries [`Order`]s, and wakes the acceptor for them.
#[derive(Clone)]
pub struct OrderSender {
    orders: Sender<Order>,
    pub eventfd: Arc<OwnedFd>,
}

impl OrderSender {
    pub fn new(orders: Sender<Order>) -> io::Result<OrderSender> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(OrderSender { orders, eventfd: Arc::new(eventfd) })
    }

    pub fn send(&self, order: Order) {
        // An acceptor that has quit has released everything.
        if self.orders.send(order).is_ok() {
            let _ = rustix::io::write(&*self.eventfd, &1u64.to_ne_bytes());
        }
    }
}

/// A client's place among the limited number. When this is dropped the acceptor disconnects the client
/// and unmaps its region.
pub struct Permit {
    pub id: ClientId,
    pub order_sender: OrderSender,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.order_sender.send(Order::Release(self.id));
    }
}
