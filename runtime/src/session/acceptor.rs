//! The thread that admits clients and sees them out.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bdev::Reservation;
use pmem::{Offer, handover};
use protocol::queue::Message;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use tracing::warn;

use super::handshake::{Proposal, Terms};
use super::listener::Listener;
use super::mail::{ClientId, ClientMemory, News, Order, OrderSender, Permit, Signals};
use super::peer;
use crate::ops::permission::Credentials;

/// How long the acceptor rests when the system has no room for another connection.
const BACK_OFF: Duration = Duration::from_millis(50);

/// Places beyond every limit, so that clients cannot lock out `csdfs status` and `csdfs stop`.
const OPERATORS: usize = 8;
/// So many of them are there even when the clients' memory budget is used up.
pub const ASSURED_OPERATORS: usize = 2;
/// How many refused clients may still ask for one of those, and for how long.
const APPEALS: usize = 64;
const APPEAL: Duration = Duration::from_secs(10);

/// Ends the thread when it is dropped.
pub struct Acceptor {
    pub news: Sender<News>,
    order_sender: OrderSender,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    pub fn spawn(
        listener: Listener,
        signals: Arc<Signals>,
        terms: Terms,
    ) -> io::Result<(Acceptor, Receiver<News>)> {
        let ((news, inbox), (sender, orders)) = (mpsc::channel(), mpsc::channel());
        let order_sender = OrderSender::new(sender)?;

        let accept_loop = AcceptLoop {
            listener,
            signals,
            news: news.clone(),
            orders,
            order_sender: order_sender.clone(),
            terms,
            connections: BTreeMap::new(),
            next_id: 0,
        };
        let thread =
            thread::Builder::new().name("csdfs-accept".into()).spawn(|| accept_loop.run())?;
        Ok((Acceptor { news, order_sender, thread: Some(thread) }, inbox))
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.order_sender.send(Order::Quit);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Connection {
    socket: UnixStream,
    uid: u32,
    /// It has one of the operator's places.
    operator: bool,
    stage: Stage,
    /// Last, so that it goes back only when the region has.
    memory: Option<Reservation>,
}

enum Stage {
    /// It was refused at a limit, and is of a user who may operate the runtime.
    Refused {
        refusal: Message,
        deadline: Instant,
    },
    Offered(Proposal),
    /// The acceptor keeps a reference, so that it is the one to unmap the region.
    Admitted(ClientMemory),
    /// The client has hung up, and the reactor still uses the region.
    Leaving {
        _memory: ClientMemory,
    },
}

impl Connection {
    fn deadline(&self) -> Option<Instant> {
        match self.stage {
            Stage::Refused { deadline, .. } | Stage::Offered(Proposal { deadline, .. }) => {
                Some(deadline)
            }
            _ => None,
        }
    }

    fn is_refused(&self) -> bool {
        matches!(self.stage, Stage::Refused { .. })
    }
}

struct AcceptLoop {
    listener: Listener,
    signals: Arc<Signals>,
    news: Sender<News>,
    orders: Receiver<Order>,
    order_sender: OrderSender,
    terms: Terms,
    connections: BTreeMap<ClientId, Connection>,
    next_id: u64,
}

impl AcceptLoop {
    fn run(mut self) {
        if let Some(cpus) = &self.listener.cpus {
            // Failing only leaves this thread on the reactor's CPU.
            let _ = rustix::thread::sched_setaffinity(None, cpus);
        }
        loop {
            let (connecting, readable) = self.wait();
            let _ = rustix::io::read(&*self.order_sender.eventfd, &mut [0; 8]);
            while let Ok(order) = self.orders.try_recv() {
                match order {
                    Order::Release(id) => self.release(id),
                    Order::Quit => return,
                }
            }
            readable.into_iter().for_each(|id| self.hear(id));
            let now = Instant::now();
            self.connections.retain(|_, connection| {
                connection.deadline().is_none_or(|deadline| now < deadline)
            });
            if connecting {
                self.accept();
            }
        }
    }

    /// Gives whether somebody is connecting, and the connections that have spoken or hung up.
    fn wait(&self) -> (bool, Vec<ClientId>) {
        let present = || {
            self.connections
                .iter()
                .filter(|(_, connection)| !matches!(connection.stage, Stage::Leaving { .. }))
        };
        let own = [self.listener.socket().as_fd(), self.order_sender.eventfd.as_fd()];
        let all = own.into_iter().chain(present().map(|(_, connection)| connection.socket.as_fd()));
        let mut fds: Vec<_> = all.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let deadline = self.connections.values().filter_map(Connection::deadline).min();
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let timeout = left.and_then(|left| Timespec::try_from(left).ok());
        if poll(&mut fds, timeout.as_ref()).is_err_and(|errno| errno != Errno::INTR) {
            thread::sleep(BACK_OFF);
        }
        let ready = |fd: &PollFd<'_>| !fd.revents().is_empty();
        let readable = present().zip(&fds[own.len()..]).filter(|(_, fd)| ready(fd));
        (ready(&fds[0]), readable.map(|((&id, _), _)| id).collect())
    }

    fn accept(&mut self) {
        let socket = match self.listener.socket().accept() {
            Ok((socket, _)) => socket,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Err(_) => return thread::sleep(BACK_OFF),
        };
        let who = match peer::credentials(&socket) {
            Ok(who) => who,
            Err(error) => return drop(handover::send(&socket, failure(&error), &[])),
        };
        let counted = || {
            self.connections
                .values()
                .filter(|connection| !connection.operator && !connection.is_refused())
        };
        let (uid, of_user) =
            (who.uid, counted().filter(|connection| connection.uid == who.uid).count());
        let admitted =
            self.terms.limits.admit(counted().count(), of_user, self.terms.client_bytes());
        let (stage, memory) = match admitted.map(|()| self.propose(&socket, who, false)) {
            Ok(Ok(proposed)) => proposed,
            Err(refusal) | Ok(Err(refusal @ Message::OutOfMemory)) => {
                let Some(stage) = self.refuse(&socket, uid, refusal) else { return };
                (stage, None)
            }
            Ok(Err(failure)) => return drop(handover::send(&socket, failure, &[])),
        };
        self.next_id += 1;
        let connection = Connection { socket, uid, operator: false, stage, memory };
        self.connections.insert(ClientId(self.next_id), connection);
    }

    /// Offers a region. Its memory comes out of the budget, unless the place `is_assured`.
    fn propose(
        &self,
        socket: &UnixStream,
        who: Credentials,
        is_assured: bool,
    ) -> Result<(Stage, Option<Reservation>), Message> {
        if self.signals.stopping() {
            return Err(Message::Stopping);
        }
        let offer = Offer::new().map_err(|error| failure(&error))?;
        let memory = match is_assured {
            true => None,
            false => Some(self.terms.reserve(&offer).ok_or(Message::OutOfMemory)?),
        };
        let proposal = Proposal::make(socket, who, offer).map_err(|error| failure(&error))?;
        Ok((Stage::Offered(proposal), memory))
    }

    fn refuse(&mut self, socket: &UnixStream, uid: u32, refusal: Message) -> Option<Stage> {
        socket.set_nonblocking(true).and_then(|()| handover::send(socket, refusal, &[])).ok()?;
        let mut newest_first =
            self.connections.iter().rev().filter(|(_, connection)| connection.is_refused());
        if let Some((&oldest, _)) = newest_first.nth(APPEALS - 1) {
            self.connections.remove(&oldest);
        }
        let may_operate = [0, rustix::process::geteuid().as_raw()].contains(&uid);
        may_operate.then(|| Stage::Refused { refusal, deadline: Instant::now() + APPEAL })
    }

    /// Hears a refused client, which has hung up unless it asks for an operator's place.
    fn hear_appeal(
        &self,
        socket: &UnixStream,
        refusal: Message,
    ) -> Option<(Stage, Option<Reservation>)> {
        handover::receive(socket).ok().filter(|(message, _)| *message == Message::Operate)?;
        let operators = || self.connections.values().filter(|connection| connection.operator);
        let is_assured = operators().filter(|connection| connection.memory.is_none()).count()
            < ASSURED_OPERATORS;
        let proposed = match operators().count() < OPERATORS {
            true => self.propose(socket, peer::credentials(socket).ok()?, is_assured),
            false => Err(refusal),
        };
        proposed.map_err(|refusal| handover::send(socket, refusal, &[])).ok()
    }

    fn hear(&mut self, id: ClientId) {
        let Some(connection) = self.connections.remove(&id) else { return };
        let operator = connection.operator || connection.is_refused();
        let Connection { socket, uid, stage, mut memory, .. } = connection;
        let stage = match stage {
            Stage::Refused { refusal, .. } => {
                let Some((offered, reserved)) = self.hear_appeal(&socket, refusal) else { return };
                memory = reserved;
                offered
            }
            Stage::Offered(proposal) => match self.admit(id, &socket, proposal, operator) {
                Ok(memory) => Stage::Admitted(memory),
                Err(error) => return drop(handover::send(&socket, failure(&error), &[])),
            },
            // An admitted client has nothing more to say, so bytes count as a hang-up too.
            Stage::Admitted(_memory) | Stage::Leaving { _memory } => {
                self.tell(News::Left(id));
                Stage::Leaving { _memory }
            }
        };
        self.connections.insert(id, Connection { socket, uid, operator, stage, memory });
    }

    fn admit(
        &self,
        id: ClientId,
        socket: &UnixStream,
        proposal: Proposal,
        operator: bool,
    ) -> io::Result<ClientMemory> {
        let permit = || Permit { id, order_sender: self.order_sender.clone() };
        let arrival = proposal.conclude(socket, (!operator).then_some(&self.terms), permit)?;
        let memory = arrival.memory.clone();
        self.tell(News::Arrived(arrival));
        self.terms.welcome(socket, &memory);
        Ok(memory)
    }

    fn release(&mut self, id: ClientId) {
        let Some(Connection { socket, .. }) = self.connections.remove(&id) else { return };
        if self.signals.stopping() && handover::send(&socket, Message::Stopping, &[]).is_ok() {
            self.listener.keep_waiting(socket);
        } else {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    fn tell(&self, news: News) {
        let _ = self.news.send(news);
        self.signals.raise();
    }
}

fn failure(error: &io::Error) -> Message {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if !matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) {
        warn!(event = "client_refused", "refused a client: {error}");
    }
    let errno = Errno::from_io_error(error).unwrap_or(Errno::PROTO);
    Message::Failed { errno: errno.raw_os_error().cast_unsigned() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_is_taken_until_the_reactor_gives_it_back() {
        let (dir, reactor) = (tempfile::tempdir().unwrap(), reactor::Reactor::new().unwrap());
        let (path, signals) =
            (dir.path().join("s"), Signals::new(reactor.handle().bell().unwrap()));
        let limits = crate::session::Limits { clients: 1, ..Default::default() };
        let liveness = pmem::Lifeline::new().unwrap().page().try_clone_to_owned().unwrap();
        let terms = Terms { limits, memory: Default::default(), logs: None, liveness };
        let (_acceptor, inbox) =
            Acceptor::spawn(Listener::bind(&path).unwrap(), signals, terms).unwrap();
        let connect = || {
            let socket = UnixStream::connect(&path).unwrap();
            (handover::receive(&socket).unwrap().0, socket)
        };

        let (_, first) = connect();
        assert_eq!(connect().0, Message::TooManyClients { limit: 1 });
        handover::send(&first, Message::Mapped, &[]).unwrap();
        let Ok(News::Arrived(arrival)) = inbox.recv() else { panic!("nobody arrived") };
        assert_eq!(arrival.who.uid, rustix::process::geteuid().as_raw());

        first.shutdown(Shutdown::Write).unwrap();
        assert!(matches!(inbox.recv(), Ok(News::Left(id)) if id == arrival.permit.id));
        assert_eq!(connect().0, Message::TooManyClients { limit: 1 });
        drop(arrival);
        while handover::receive(&first).is_ok() {}
        assert!(matches!(connect().0, Message::Offer { .. }));
    }
}
