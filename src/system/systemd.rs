//! Telling systemd that the service is up, by the protocol of sd_notify(3).

use std::ffi::OsStr;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, io};

pub fn ready() {
    if let Some(Err(error)) = env::var_os("NOTIFY_SOCKET").map(|name| send(&name)) {
        tracing::warn!(
            "cannot tell the service manager at NOTIFY_SOCKET that csdfs is up: {error}"
        );
    }
}

fn send(name: &OsStr) -> io::Result<()> {
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(name),
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address?).map(drop)
}
