//! The links to other nodes. A link is two connections, one for each [`Lane`], and goes down when either
//! breaks. Threads make the connections (`handshake`), which from then on never block (`connection`).
//! The frames of one connection arrive in order, and none is lost unless an [`Arrival::Down`] follows.

mod connection;
mod handshake;

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use format::cluster::{MAX_NODES, Member, Run};
use protocol::cluster::{Frame, Lane, Message};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use slab::Slab;

use connection::{Connection, SLICE};
use handshake::Established;
pub use handshake::{Handshake, Handshaker};

/// The most links: to the chain, and to the nodes that want to join it.
const MAX_LINKS: usize = 4 * MAX_NODES;

pub enum Arrival {
    Frame(Run, Frame),
    /// What was sent either way may have been lost.
    Down(Run),
}

pub struct Net {
    epoll: OwnedFd,
    sockets: Slab<Socket>,
    links: FxHashMap<Run, Link>,
    scratch: Box<[u8]>,
    arrivals: VecDeque<Arrival>,
    /// How often an [`Arrival::Down`] has been taken.
    breaks: u64,
    /// The bytes that crossed the connections that have been closed.
    past_traffic: u64,
    /// There is one once the cluster's id is known.
    handshaker: Option<Handshaker>,
    dialling: FxHashSet<Run>,
    /// Why the last attempt to reach each node failed.
    dial_errors: FxHashMap<Run, String>,
}

/// It is readable while any connection is ready.
impl AsFd for Net {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

struct Link {
    name: String,
    /// By [`Lane`].
    sockets: [Option<usize>; 2],
}

struct Socket {
    peer: Run,
    connection: Connection,
    watches_room: bool,
}

impl Net {
    pub fn new() -> io::Result<Net> {
        Ok(Net {
            epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            sockets: Slab::new(),
            links: FxHashMap::default(),
            scratch: vec![0; SLICE].into(),
            arrivals: VecDeque::new(),
            breaks: 0,
            past_traffic: 0,
            handshaker: None,
            dialling: FxHashSet::default(),
            dial_errors: FxHashMap::default(),
        })
    }

    /// Starts to take connections, and lets the node make them.
    pub fn listen(&mut self, handshaker: Handshaker, listener: TcpListener) -> io::Result<()> {
        handshaker.accept(listener)?;
        self.handshaker = Some(handshaker);
        Ok(())
    }

    /// Dials the nodes before this one in `chain`, or all if it is not in that, unless they are up.
    pub fn dial_missing(&mut self, chain: &[Member], own_address: &str) {
        let Some(handshaker) = &self.handshaker else { return };
        self.dial_errors.retain(|run, _| chain.iter().any(|member| member.run == *run));
        for member in chain.iter().take_while(|it| it.run != handshaker.hello.run) {
            // Whoever had this node's address before it is gone.
            let is_missing = member.address != own_address && !self.is_up(member.run);
            if is_missing
                && !self.dialling.contains(&member.run)
                && handshaker.dial(member.clone()).is_ok()
            {
                self.dialling.insert(member.run);
            }
        }
    }

    pub fn dial_error(&self, peer: Run) -> Option<&str> {
        self.dial_errors.get(&peer).map(String::as_str)
    }

    /// Takes in what a thread has reported. Says whether that is a link which this node has made.
    pub fn finish_handshake(&mut self, handshake: Handshake) -> bool {
        let (peer, outcome) = match handshake {
            Handshake::Dialled(peer, outcome) => (peer, outcome),
            Handshake::Accepted(established) => {
                self.add(*established);
                return false;
            }
        };
        self.dialling.remove(&peer);
        let is_linked = outcome.is_ok();
        match outcome {
            Ok(both) => both.into_iter().for_each(|established| self.add(established)),
            Err(error) => drop(self.dial_errors.insert(peer, error)),
        }
        is_linked
    }

    /// Queues a frame that this node, `run`, sends to itself.
    pub fn loop_back(&mut self, run: Run, frame: Frame) {
        self.arrivals.push_back(Arrival::Frame(run, frame));
    }

    pub fn next_arrival(&mut self) -> Option<Arrival> {
        let arrival = self.arrivals.pop_front();
        self.breaks += u64::from(matches!(arrival, Some(Arrival::Down(_))));
        arrival
    }

    pub fn breaks(&self) -> u64 {
        self.breaks
    }

    /// Polls, and says whether there is nothing at all to do.
    pub fn is_idle(&mut self) -> bool {
        !self.poll() && self.arrivals.is_empty()
    }

    /// The name of the node at the other end, if the link is up.
    pub fn name_of(&self, peer: Run) -> Option<&str> {
        self.links
            .get(&peer)
            .filter(|link| link.sockets.iter().all(Option::is_some))
            .map(|link| &*link.name)
    }

    pub fn is_up(&self, peer: Run) -> bool {
        self.name_of(peer).is_some()
    }

    pub fn peers(&self) -> Vec<Run> {
        self.links.keys().copied().collect()
    }

    pub fn traffic(&self) -> u64 {
        self.past_traffic + self.sockets.iter().map(|(_, it)| it.connection.traffic).sum::<u64>()
    }

    fn add(&mut self, Established { socket, tls, peer }: Established) {
        match self.links.get(&peer.run) {
            Some(link) if link.name != peer.name => return,
            Some(link) if link.sockets[peer.lane as usize].is_some() => self.close(peer.run),
            None if self.links.len() >= MAX_LINKS => return,
            _ => {}
        }
        let key = self.sockets.vacant_key();
        if epoll::add(&self.epoll, &socket, EventData::new_u64(key as u64), EventFlags::IN).is_ok()
        {
            self.sockets.insert(Socket {
                peer: peer.run,
                connection: Connection::new(socket, tls),
                watches_room: false,
            });
            let link =
                self.links.entry(peer.run).or_insert(Link { name: peer.name, sockets: [None; 2] });
            link.sockets[peer.lane as usize] = Some(key);
            self.serve(key, EventFlags::IN);
        }
    }

    pub fn close(&mut self, peer: Run) {
        let Some(link) = self.links.remove(&peer) else { return };
        for closed in link.sockets.into_iter().flatten().map(|key| self.sockets.remove(key)) {
            // A child that is between fork and exec would keep it in the set.
            let _ = epoll::delete(&self.epoll, &closed.connection.socket);
            self.past_traffic += closed.connection.traffic;
        }
        self.arrivals.push_back(Arrival::Down(peer));
    }

    /// Does nothing if there is no such connection.
    pub fn send(&mut self, peer: Run, lane: Lane, epoch: u64, message: &Message, payload: &[u8]) {
        if let Some(key) = self.links.get(&peer).and_then(|link| link.sockets[lane as usize]) {
            let sent = self.sockets[key].connection.send(epoch, message, payload);
            self.follow(key, sent);
        }
    }

    /// Moves a slice on each connection that is ready, and says whether there was any.
    pub fn poll(&mut self) -> bool {
        let mut events = [MaybeUninit::uninit(); 16];
        let Ok((ready, _)) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()))
        else {
            return true;
        };
        for event in ready.iter() {
            self.serve(usize::try_from(event.data.u64()).expect("it was a key"), event.flags);
        }
        !ready.is_empty()
    }

    fn serve(&mut self, key: usize, ready: EventFlags) {
        let Some(Socket { peer, connection, .. }) = self.sockets.get_mut(key) else { return };
        let mut served = if ready.contains(EventFlags::OUT) { connection.flush() } else { Ok(()) };
        if served.is_ok() && ready != EventFlags::OUT {
            served = connection.receive(&mut self.scratch, |frame| {
                self.arrivals.push_back(Arrival::Frame(*peer, frame))
            });
        }
        self.follow(key, served);
    }

    /// Closes the link after an error, and otherwise waits for room if there is more to send.
    fn follow(&mut self, key: usize, mut outcome: io::Result<()>) {
        let Socket { peer, connection, watches_room } = &mut self.sockets[key];
        if outcome.is_ok()
            && std::mem::replace(watches_room, connection.has_backlog()) != *watches_room
        {
            let flags =
                if *watches_room { EventFlags::IN | EventFlags::OUT } else { EventFlags::IN };
            outcome = epoll::modify(
                &self.epoll,
                &connection.socket,
                EventData::new_u64(key as u64),
                flags,
            )
            .map_err(Into::into);
        }
        if let Err(error) = outcome {
            let peer = *peer;
            tracing::info!(
                event = "link_down",
                "lost the link to {}: {error}",
                self.links[&peer].name
            );
            self.close(peer);
        }
    }
}
