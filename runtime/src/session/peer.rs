//! Who is at the other end of a socket, on the kernel's word.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use crate::ops::permission::Credentials;

/// The effective user and groups that the peer had when it connected.
pub fn credentials(socket: &UnixStream) -> io::Result<Credentials> {
    // This is `struct ucred`.
    let [_pid, uid, gid] = words(socket, libc::SO_PEERCRED)?[..] else {
        return Err(io::ErrorKind::InvalidData.into());
    };
    Ok(Credentials { uid, gid, groups: words(socket, libc::SO_PEERGROUPS)? })
}

/// The process that connected, or 0.
pub fn pid(socket: &UnixStream) -> u32 {
    words(socket, libc::SO_PEERCRED).ok().and_then(|words| words.first().copied()).unwrap_or(0)
}

/// Reads a socket option that is an array of 32-bit words.
fn words(socket: &UnixStream, option: libc::c_int) -> io::Result<Vec<u32>> {
    let mut words = vec![0u32; 3];
    loop {
        let mut bytes = size_of_val(&words[..]) as libc::socklen_t;
        let (fd, into) = (socket.as_raw_fd(), words.as_mut_ptr().cast());
        // SAFETY: the kernel writes at most `bytes` bytes at `into`, and any are valid as words.
        if unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, option, into, &mut bytes) } == 0 {
            words.truncate(bytes as usize / size_of::<u32>());
            return Ok(words);
        }
        // ERANGE comes with the length that is needed.
        let (error, needed) = (io::Error::last_os_error(), bytes as usize / size_of::<u32>());
        if error.raw_os_error() != Some(libc::ERANGE) || needed <= words.len() {
            return Err(error);
        }
        words.resize(needed, 0);
    }
}
