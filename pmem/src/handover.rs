//! Handshake messages on a Unix socket, with the descriptors that go with them.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use protocol::queue::Message;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(2));

/// Sends `message` with up to two descriptors. It neither blocks nor raises SIGPIPE.
pub fn send(socket: &UnixStream, message: Message, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
        return Err(Errno::TOOMANYREFS.into());
    }
    // A Unix socket takes so few bytes whole or not at all.
    let flags = SendFlags::NOSIGNAL | SendFlags::DONTWAIT;
    net::sendmsg(socket, &[IoSlice::new(&message.encode())], &mut control, flags)?;
    Ok(())
}

/// Receives a message and its descriptors. A closed socket gives `UnexpectedEof`.
pub fn receive(socket: impl AsFd) -> io::Result<(Message, Vec<OwnedFd>)> {
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let mut bytes = [0; Message::BYTES];
    let received = retry_on_intr(|| {
        let into = &mut [IoSliceMut::new(&mut bytes)];
        net::recvmsg(&socket, into, &mut control, RecvFlags::CMSG_CLOEXEC)
    })?;
    let mut fds = Vec::new();
    for item in control.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = item {
            fds.extend(rights);
        }
    }
    if received.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // This is how the kernel says that it had no room for the descriptors.
    if received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(Errno::MFILE.into());
    }
    let message = Message::decode(&bytes[..received.bytes]);
    Ok((message.map_err(|bad| io::Error::new(io::ErrorKind::InvalidData, bad))?, fds))
}
