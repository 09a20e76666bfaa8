//! Frames on one connection that never blocks.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use protocol::cluster::{Frame, Message};
use rustix::buffer::spare_capacity;

/// The most that one call sends: a full chunk. So bulk data takes turns with all else on the reactor.
pub const SLICE: usize = 320 << 10;
/// The watermarks keep a connection's queue far below this, unless the other end misbehaves.
const MAX_QUEUED: usize = 2 << 30;

pub struct Connection {
    pub socket: TcpStream,
    tls: Option<rustls::Connection>,
    /// The start of a frame.
    inbound: Vec<u8>,
    /// Frames, a long one or several short ones to each buffer. The last buffer stays when it is empty.
    outbound: VecDeque<Vec<u8>>,
    /// How much of the first has been handed on, and how much of all has not.
    sent: usize,
    queued: usize,
    /// The bytes of all frames, either way.
    pub traffic: u64,
}

/// Gives `None` if the call would have blocked.
fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "it has hung up")),
        result => result.map(Some),
    }
}

impl Connection {
    pub fn new(socket: TcpStream, mut tls: Option<rustls::Connection>) -> Connection {
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        Connection {
            socket,
            tls,
            inbound: Vec::new(),
            outbound: [Vec::new()].into(),
            sent: 0,
            queued: 0,
            traffic: 0,
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.queued > 0 || self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    pub fn send(&mut self, epoch: u64, message: &Message, payload: &[u8]) -> io::Result<()> {
        if self.queued > MAX_QUEUED {
            return Err(io::Error::other("it does not take what it asks for"));
        }
        let waiting = self.has_backlog();
        let has_room = self
            .outbound
            .back()
            .is_some_and(|last| last.is_empty() || last.len() + payload.len() < SLICE);
        let mut last = has_room.then(|| self.outbound.pop_back()).flatten().unwrap_or_default();
        let before = last.len();
        Frame::encode(&mut last, epoch, message, payload);
        self.queued += last.len() - before;
        self.traffic += (last.len() - before) as u64;
        self.outbound.push_back(last);
        if waiting { Ok(()) } else { self.flush() }
    }

    /// Writes a slice of the backlog.
    pub fn flush(&mut self) -> io::Result<()> {
        let first = &self.outbound[0];
        let next = &first[self.sent..first.len().min(self.sent + SLICE)];
        let taken = match &mut self.tls {
            None if next.is_empty() => 0,
            None => unless_blocked(self.socket.write(next))?.unwrap_or(0),
            Some(tls) => {
                let taken = if tls.wants_write() { 0 } else { tls.writer().write(next)? };
                while tls.wants_write()
                    && unless_blocked(tls.write_tls(&mut self.socket))?.is_some()
                {}
                taken
            }
        };
        self.sent += taken;
        self.queued -= taken;
        if self.sent == first.len() {
            self.sent = 0;
            match self.outbound.len() {
                1 => self.outbound[0].clear(),
                _ => drop(self.outbound.pop_front()),
            }
        }
        Ok(())
    }

    /// Reads what has come, by way of `scratch` if it is encrypted, and gives each whole frame to `take`.
    pub fn receive(&mut self, scratch: &mut [u8], mut take: impl FnMut(Frame)) -> io::Result<()> {
        if let Some(tls) = &mut self.tls {
            let read = unless_blocked(self.socket.read(scratch))?.unwrap_or(0);
            let mut arrived = &scratch[..read];
            // It goes round once even for nothing, since the handshake may have left some behind.
            loop {
                let (at, state) =
                    (self.inbound.len(), tls.process_new_packets().map_err(io::Error::other)?);
                self.inbound.resize(at + state.plaintext_bytes_to_read(), 0);
                tls.reader().read_exact(&mut self.inbound[at..])?;
                if arrived.is_empty() || unless_blocked(tls.read_tls(&mut arrived))?.is_none() {
                    break;
                }
            }
        } else {
            self.inbound.reserve(SLICE);
            unless_blocked(
                rustix::io::read(&self.socket, spare_capacity(&mut self.inbound))
                    .map_err(Into::into),
            )?;
        }
        let mut taken = 0;
        while let Some((frame, len)) =
            Frame::decode(&self.inbound[taken..]).map_err(io::Error::other)?
        {
            take(frame);
            taken += len;
        }
        self.inbound.drain(..taken);
        self.traffic += taken as u64;
        Ok(())
    }
}
