//! Finding a runtime, and getting a region from it.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs};

use pmem::{Liveness, LogMapping, Region, handover};
use protocol::queue::{BadMessage, Message, socket};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use super::socket::{Admission, GuardedFd, Socket};
use crate::engine::Connection;

/// A runtime listens while it recovers, and answers only afterwards.
const PATIENCE: Duration = Duration::from_secs(30);

/// The socket to use when none is named: `CSDFS_SOCKET` if that is set, and otherwise
/// `csdfs-UID/socket` in `XDG_RUNTIME_DIR` or, failing that, in `/tmp`.
pub fn default_socket() -> PathBuf {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    variable("CSDFS_SOCKET").unwrap_or_else(|| {
        let base = variable("XDG_RUNTIME_DIR").filter(|dir| dir.is_absolute() && dir.is_dir());
        let private = socket::private_name(geteuid().as_raw());
        base.unwrap_or_else(|| "/tmp".into()).join(private).join("socket")
    })
}

/// Which of the runtime's places for clients a connection may take.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    User,
    /// Takes one of the operator's places if the runtime has its limit of clients.
    Operator,
}

/// Connects to the runtime on `path`. `guard` may replace the connection's two descriptors.
pub(crate) fn connect(
    path: &Path,
    role: Role,
    cache_bytes: usize,
    guard: impl FnMut(&mut Box<dyn GuardedFd>) -> io::Result<()>,
) -> io::Result<Arc<Connection<Socket>>> {
    let admission = dial(path).and_then(|socket| negotiate(socket, role));
    let admission = admission.map_err(|error| explain(path, error))?;
    admission.into_connection(cache_bytes, guard).map(Arc::new)
}

fn dial(path: &Path) -> io::Result<UnixStream> {
    let uid = geteuid().as_raw();
    let bad_path = |bad| io::Error::new(ErrorKind::InvalidInput, bad);
    if let Some(dir) = socket::check_path(path, uid).map_err(bad_path)? {
        socket::check_private(dir, &fs::symlink_metadata(dir)?, uid).map_err(bad_path)?;
    }
    let fd = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    let stream = UnixStream::from(fd);
    // The write timeout also bounds `connect`, which waits while the backlog is full.
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    let address = SocketAddrUnix::new(path)?;
    rustix::io::retry_on_intr(|| net::connect(&stream, &address))?;
    Ok(stream)
}

fn negotiate(socket: UnixStream, role: Role) -> io::Result<Admission> {
    let mut first = handover::receive(&socket)?;
    if role == Role::Operator && refusal(first.0).kind() == ErrorKind::QuotaExceeded {
        // The runtime hangs up on a user who may not operate it, and then the refusal stands.
        let asked = handover::send(&socket, Message::Operate, &[]);
        first = asked.and_then(|()| handover::receive(&socket)).unwrap_or(first);
    }
    let (message, fds) = first;
    let (Message::Offer { hugepages }, Ok([memfd, eventfd])) = (message, <[_; 2]>::try_from(fds))
    else {
        return Err(refusal(message));
    };
    let region = Region::map(memfd.as_fd())?;
    handover::send(&socket, Message::Mapped, &[])?;
    let (message, fds) = handover::receive(&socket)?;
    let (Message::Ready, [page, log @ ..]) = (message, &fds[..]) else {
        return Err(refusal(message));
    };
    socket.set_read_timeout(None)?;
    let liveness = Liveness::map(page.as_fd())?;
    let log = log.first().map(|log| LogMapping::map(log.as_fd())).transpose()?;
    Ok(Admission { socket: socket.into(), eventfd, region, liveness, hugepages, log })
}

fn refusal(message: Message) -> io::Error {
    let over = |what: String, flag: &str| {
        let text = format!("{what}; close one, or serve with a higher {flag}");
        io::Error::new(ErrorKind::QuotaExceeded, text)
    };
    match message {
        Message::TooManyClients { limit } => {
            over(format!("it has its limit of {limit} clients"), "--max-clients")
        }
        Message::TooManyForUser { limit } => {
            over(format!("you have the limit of {limit} clients for one user"), "--user-clients")
        }
        Message::TooMuchMemory { limit_mib } => {
            over(format!("your clients would take more than {limit_mib} MiB"), "--user-memory")
        }
        Message::OutOfMemory => over(
            "its memory budget has no room for another client".into(),
            "--memory or cgroup limit",
        ),
        Message::Failed { errno } => {
            let cause = io::Error::from_raw_os_error(errno.cast_signed());
            let text = format!(
                "it could not set up shared memory: {cause}; close other clients, or give it more \
                 memory and open files"
            );
            io::Error::new(cause.kind(), text)
        }
        Message::Stopping => io::Error::new(ErrorKind::NotConnected, "it is stopping"),
        _ => io::Error::new(ErrorKind::InvalidData, BadMessage::Foreign),
    }
}

fn explain(path: &Path, error: io::Error) -> io::Error {
    use ErrorKind::*;
    let path = path.display();
    let (kind, text) = match error.kind() {
        kind @ (NotFound | ConnectionRefused) => {
            (kind, format!("no runtime is listening on {path}; start one with `csdfs serve`"))
        }
        UnexpectedEof | ConnectionReset | BrokenPipe => {
            (NotConnected, format!("the runtime on {path} went away; see its output for why"))
        }
        WouldBlock => {
            let text = format!("no answer on {path} in {PATIENCE:?}; is the runtime suspended?");
            (TimedOut, text)
        }
        PermissionDenied if error.raw_os_error().is_some() => {
            let remedy = "the runtime's --socket-mode and the directories above decide who may";
            (PermissionDenied, format!("this user may not connect to {path}; {remedy}"))
        }
        InvalidInput if error.raw_os_error().is_none() => return error,
        kind => (kind, format!("cannot connect to the runtime on {path}: {error}")),
    };
    io::Error::new(kind, text)
}
