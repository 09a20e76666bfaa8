//! The links to other nodes. A link is two connections, and goes down when either breaks.

mod connection;
mod handshake;

use std::collections::VecDeque;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;

use format::cluster::{MAX_NODES, Run};
use protocol::cluster::{Frame, Lane, Message};
use rustc_hash::FxHashMap;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use slab::Slab;

use connection::{Connection, SLICE};
pub use handshake::{Greeted, Greeter};

/// To the chain, and to the nodes that want to join it.
const MAX_LINKS: usize = 4 * MAX_NODES;

pub enum Arrival {
    Frame(Run, Frame),
    /// What was sent either way may have been lost.
    Down(Run),
}

pub struct Net {
    /// Readable while any connection is ready.
    pub epoll: OwnedFd,
    ends: Slab<End>,
    links: FxHashMap<Run, Link>,
    scratch: Box<[u8]>,
    pub arrivals: VecDeque<Arrival>,
    /// Of the connections that have been closed.
    past_traffic: u64,
}

struct Link {
    name: String,
    /// By [`Lane`].
    ends: [Option<usize>; 2],
}

struct End {
    peer: Run,
    connection: Connection,
    watches_room: bool,
}

impl Net {
    pub fn new() -> io::Result<Net> {
        let (ends, links, arrivals, past_traffic) = Default::default();
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        Ok(Net { epoll, ends, links, scratch: vec![0; SLICE].into(), arrivals, past_traffic })
    }

    /// The name of the node at the other end, if the link is up.
    pub fn name_of(&self, peer: Run) -> Option<&str> {
        self.links
            .get(&peer)
            .filter(|link| link.ends.iter().all(Option::is_some))
            .map(|link| &*link.name)
    }

    pub fn is_up(&self, peer: Run) -> bool {
        self.name_of(peer).is_some()
    }

    pub fn peers(&self) -> Vec<Run> {
        self.links.keys().copied().collect()
    }

    pub fn traffic(&self) -> u64 {
        self.past_traffic + self.ends.iter().map(|(_, end)| end.connection.traffic).sum::<u64>()
    }

    pub fn add(&mut self, Greeted { socket, tls, peer }: Greeted) {
        match self.links.get(&peer.run) {
            Some(link) if link.name != peer.name => return,
            Some(link) if link.ends[peer.lane as usize].is_some() => self.close(peer.run),
            None if self.links.len() >= MAX_LINKS => return,
            _ => {}
        }
        let key = self.ends.vacant_key();
        if epoll::add(&self.epoll, &socket, EventData::new_u64(key as u64), EventFlags::IN).is_ok()
        {
            self.ends.insert(End {
                peer: peer.run,
                connection: Connection::new(socket, tls),
                watches_room: false,
            });
            let link =
                self.links.entry(peer.run).or_insert(Link { name: peer.name, ends: [None; 2] });
            link.ends[peer.lane as usize] = Some(key);
            self.serve(key, EventFlags::IN);
        }
    }

    pub fn close(&mut self, peer: Run) {
        let Some(link) = self.links.remove(&peer) else { return };
        for end in link.ends.into_iter().flatten().map(|key| self.ends.remove(key)) {
            // A child that is between fork and exec would keep it in the set.
            let _ = epoll::delete(&self.epoll, &end.connection.socket);
            self.past_traffic += end.connection.traffic;
        }
        self.arrivals.push_back(Arrival::Down(peer));
    }

    /// Does nothing if there is no such connection.
    pub fn send(&mut self, peer: Run, lane: Lane, epoch: u64, message: &Message, payload: &[u8]) {
        if let Some(key) = self.links.get(&peer).and_then(|link| link.ends[lane as usize]) {
            let sent = self.ends[key].connection.send(epoch, message, payload);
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
        ready.iter().for_each(|event| self.serve(event.data.u64() as usize, event.flags));
        !ready.is_empty()
    }

    fn serve(&mut self, key: usize, ready: EventFlags) {
        let Some(End { peer, connection, .. }) = self.ends.get_mut(key) else { return };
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
        let End { peer, connection, watches_room } = &mut self.ends[key];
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
