//! Telling systemd that the service is up, by the protocol of sd_notify(3).

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

use sd_notify::NotifyState;

/// Does nothing unless `NOTIFY_SOCKET` is set. The variable stays set, because a node that starts
/// again in this process has to give notice again.
pub fn ready() {
    if let Some(Err(error)) = env::var_os("NOTIFY_SOCKET").map(|socket| notify(&socket)) {
        tracing::warn!(
            "cannot tell the service manager at NOTIFY_SOCKET that csdfs is up: {error}"
        );
    }
}

/// `socket` is the value of `NOTIFY_SOCKET`. The protocol writes an abstract socket as `@name`,
/// which the crate sd-notify would take for a path.
fn notify(socket: &OsStr) -> io::Result<()> {
    let Some(name) = socket.as_bytes().strip_prefix(b"@") else {
        return sd_notify::notify(&[NotifyState::Ready]);
    };
    let address = SocketAddr::from_abstract_name(name)?;
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_abstract_socket_gets_the_notice() {
        let name = format!("csdfs-test-notify-{}", std::process::id());
        let address = SocketAddr::from_abstract_name(&name).unwrap();
        let manager = UnixDatagram::bind_addr(&address).unwrap();
        manager.set_nonblocking(true).unwrap();
        notify(format!("@{name}").as_ref()).unwrap();
        let mut message = [0; 16];
        let len = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..len], b"READY=1");
    }
}
