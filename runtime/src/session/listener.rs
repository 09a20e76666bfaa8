//! Claiming the socket's path, and giving it up.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use pmem::handover;
use protocol::queue::Message;
use protocol::queue::socket::{self, BadSocketPath};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::thread::{CpuSet, sched_getaffinity};

/// Why a socket could not be claimed. Nothing at its path has been removed.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// The path is unfit for a socket.
    #[error(transparent)]
    Path(#[from] BadSocketPath),
    /// Something listens there.
    #[error("the socket {0} is already in use; stop its runtime, or choose another with --socket")]
    InUse(PathBuf),
    /// Something other than a socket is there.
    #[error("{0} exists and is not a socket; remove it, or choose another path with --socket")]
    NotASocket(PathBuf),
    /// Others were to be let in, but could not reach it.
    #[error("{0} is in a directory closed to other users; choose another path with --socket")]
    Unreachable(PathBuf),
    /// The system refused.
    #[error("cannot listen on {0}: {1}; choose a path in a directory that you can write")]
    Io(PathBuf, io::Error),
}

/// A claimed socket. Clients that connect wait until a [`Server`](super::Server) starts on it.
pub struct Listener {
    claim: Arc<Claim>,
    /// The CPUs that the process had before a host pinned this thread to one of them.
    pub(super) cpus: Option<CpuSet>,
}

/// Keeps the socket claimed, and keeps clients that asked for a stop waiting, after the server has
/// ended. A host drops it once it has let go of its device.
pub struct Hold(Arc<Claim>);

struct Claim {
    socket: UnixListener,
    path: PathBuf,
    /// The device and inode numbers of the socket file.
    identity: (u64, u64),
    /// The clients that were connected when the stop began.
    waiting: Mutex<Vec<UnixStream>>,
    outcome: OnceLock<Result<(), Errno>>,
}

impl Listener {
    /// Listens on `path`, replacing a socket on which nothing listens any more.
    pub fn bind(path: &Path) -> Result<Listener, BindError> {
        Listener::bind_with_mode(path, None)
    }

    /// The same, with these permission bits from the first moment. Whoever may write the socket may
    /// connect.
    pub fn bind_with_mode(path: &Path, mode: Option<u32>) -> Result<Listener, BindError> {
        let failed = |error| BindError::Io(path.into(), error);
        let uid = rustix::process::geteuid().as_raw();
        if let Some(dir) = socket::check_path(path, uid)? {
            if mode.is_some_and(|mode| mode & 0o022 != 0) {
                return Err(BindError::Unreachable(path.into()));
            }
            match DirBuilder::new().mode(0o700).create(dir) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(failed(error))?,
                _ => socket::check_private(dir, &fs::symlink_metadata(dir).map_err(failed)?, uid)?,
            }
        }
        let absolute = std::path::absolute(path).map_err(failed)?;
        let _lock = absolute.parent().and_then(lock_directory);
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
            Ok(found) if !found.file_type().is_socket() => Err(BindError::NotASocket(path.into()))?,
            Ok(_) if is_live(path).map_err(failed)? => return Err(BindError::InUse(path.into())),
            Ok(_) => fs::remove_file(path).map_err(failed)?,
        }
        let socket = listen(path, mode).map_err(failed)?;
        let identity = identity(path).map_err(failed)?;
        let (waiting, outcome) = Default::default();
        let claim = Arc::new(Claim { socket, path: absolute, identity, waiting, outcome });
        Ok(Listener { claim, cpus: sched_getaffinity(None).ok() })
    }

    /// A hold on this socket.
    pub fn hold(&self) -> Hold {
        Hold(self.claim.clone())
    }

    pub(super) fn socket(&self) -> &UnixListener {
        &self.claim.socket
    }

    /// Keeps `client` connected until it can be told how the stop went.
    pub(super) fn keep_waiting(&self, client: UnixStream) {
        self.claim.waiting.lock().unwrap_or_else(PoisonError::into_inner).push(client);
    }
}

impl Hold {
    pub(super) fn announce_on_release(self, outcome: Result<(), Errno>) {
        self.0.outcome.get_or_init(|| outcome);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // Somebody may have removed the socket, and another runtime may have taken the path.
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
        if let Some(outcome) = self.outcome.get() {
            let errno = outcome.err().map_or(0, |errno| errno.raw_os_error().cast_unsigned());
            for client in self.waiting.get_mut().unwrap_or_else(PoisonError::into_inner) {
                let _ = handover::send(client, Message::Stopped { errno }, &[]);
            }
        }
    }
}

fn listen(path: &Path, mode: Option<u32>) -> io::Result<UnixListener> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    if let Some(mode) = mode {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    // The kernel cuts the backlog down to its own limit.
    net::listen(&socket, i32::MAX)?;
    Ok(socket.into())
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|found| (found.dev(), found.ino()))
}

/// Keeps two runtimes from both finding a socket stale and both replacing it. Anybody who can read
/// the directory can hold this lock, so it is given up on after a second.
fn lock_directory(dir: &Path) -> Option<File> {
    let dir = File::options().read(true).open(dir.join(".")).ok()?;
    for _ in 0..100 {
        match dir.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(10)),
            result => return result.ok().map(|()| dir),
        }
    }
    None
}

fn is_live(path: &Path) -> io::Result<bool> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let probe = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    match net::connect(probe, &SocketAddrUnix::new(path)?) {
        // A full backlog, or a live socket of another type.
        Ok(()) | Err(Errno::AGAIN | Errno::PROTOTYPE) => Ok(true),
        Err(Errno::CONNREFUSED) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}
