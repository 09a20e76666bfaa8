//! Frames on one connection that never blocks.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;

use format::cluster::{Frame, Message};

/// The most that one call moves, so that bulk data takes turns with all else on the reactor.
pub const SLICE: usize = 128 << 10;
/// The watermarks keep a connection's queue far below this, unless the other end misbehaves.
const MAX_QUEUED: usize = 2 << 30;

pub struct Connection {
    pub socket: TcpStream,
    tls: Option<rustls::Connection>,
    /// The start of a frame.
    inbound: Vec<u8>,
    outbound: Vec<u8>,
    /// How much of `outbound` has been handed on.
    sent: usize,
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
        Connection { socket, tls, inbound: Vec::new(), outbound: Vec::new(), sent: 0, traffic: 0 }
    }

    pub fn has_backlog(&self) -> bool {
        self.sent < self.outbound.len() || self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    pub fn send(&mut self, epoch: u64, message: &Message, payload: &[u8]) -> io::Result<()> {
        let (waiting, before) = (self.has_backlog(), self.outbound.len());
        if before - self.sent > MAX_QUEUED {
            return Err(io::Error::other("it does not take what it asks for"));
        }
        Frame::encode(&mut self.outbound, epoch, message, payload);
        self.traffic += (self.outbound.len() - before) as u64;
        if waiting { Ok(()) } else { self.flush() }
    }

    /// Writes a slice of the backlog.
    pub fn flush(&mut self) -> io::Result<()> {
        let next = &self.outbound[self.sent..self.outbound.len().min(self.sent + SLICE)];
        match &mut self.tls {
            None if next.is_empty() => {}
            None => self.sent += unless_blocked(self.socket.write(next))?.unwrap_or(0),
            Some(tls) => {
                if !tls.wants_write() {
                    self.sent += tls.writer().write(next)?;
                }
                while tls.wants_write()
                    && unless_blocked(tls.write_tls(&mut self.socket))?.is_some()
                {}
            }
        }
        if self.sent >= self.outbound.len() / 2 {
            self.outbound.drain(..std::mem::take(&mut self.sent));
        }
        Ok(())
    }

    /// Reads what has come, by way of `scratch`, and gives each whole frame to `take`.
    pub fn receive(&mut self, scratch: &mut [u8], mut take: impl FnMut(Frame)) -> io::Result<()> {
        let read = unless_blocked(self.socket.read(scratch))?.unwrap_or(0);
        let mut arrived = &scratch[..read];
        match &mut self.tls {
            None => self.inbound.extend_from_slice(arrived),
            // It goes round once even for nothing, since the greeting may have left some behind.
            Some(tls) => loop {
                let (at, state) =
                    (self.inbound.len(), tls.process_new_packets().map_err(io::Error::other)?);
                self.inbound.resize(at + state.plaintext_bytes_to_read(), 0);
                tls.reader().read_exact(&mut self.inbound[at..])?;
                if arrived.is_empty() || unless_blocked(tls.read_tls(&mut arrived))?.is_none() {
                    break;
                }
            },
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
