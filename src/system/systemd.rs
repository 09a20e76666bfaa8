//! Telling systemd that the service is up, by the protocol of sd_notify(3).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use sd_notify::NotifyState;

/// Does nothing unless `NOTIFY_SOCKET` is set. The variable stays set, because a node that starts
/// again in this process has to give notice again.
pub fn ready() {
    let socket = env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let sent = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => notify_abstract(name),
        None => sd_notify::notify(&[NotifyState::Ready]),
    };
    if let Err(error) = sent {
        tracing::warn!(
            "cannot tell the service manager at NOTIFY_SOCKET that csdfs is up: {error}"
        );
    }
}

/// The protocol writes an abstract socket as `@name`, which the crate sd-notify would take for a
/// path.
fn notify_abstract(name: &[u8]) -> io::Result<()> {
    let address = SocketAddr::from_abstract_name(name)?;
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
