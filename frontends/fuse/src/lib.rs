//! The FUSE mount: a client of the runtime that passes the kernel's requests on, and the runtime's
//! notices back. It imports `libfs`, `format` and `bdev`.
//! `docs/posix.md` says what the kernel caches.

mod attrs;
mod files;
mod handler;
mod listing;
mod locks;
mod notices;
mod point;
mod watchdog;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread;

use fuser::{Config, MountOption, Session, SessionACL};
use libfs::frontend::Mount;

use handler::Handler;
use notices::Scrubber;
pub use point::MountPoint;
use watchdog::Watchdog;

/// The requests that can wait for the runtime at once.
const THREADS: usize = 8;

/// How to mount.
#[derive(Clone, Default)]
pub struct Options {
    /// Lets `read` and `write` use the kernel's page cache, as they must before Linux 6.6.
    pub page_cache: bool,
    /// Has the kernel refuse every change.
    pub read_only: bool,
    /// Other nodes change the files too. The kernel then keeps no names, attributes or locks.
    pub clustered: bool,
    /// Counts the kernel's requests.
    pub requests: Arc<AtomicU64>,
    /// The memory for open directories.
    pub memory: bdev::Budget,
}

/// Mounts the runtime on `socket`, which awaits that. Returns once the runtime is stopping, or
/// somebody has unmounted it, which stops it too. `NotConnected` means that it stopped first.
pub fn serve(socket: &Path, point: &MountPoint, options: Options) -> io::Result<()> {
    let (mount, notices) = Mount::attach(socket)?;
    let served =
        serve_attached(&mount, notices, point, &config(socket, options.read_only), options);
    mount.hang_up();
    served
}

fn serve_attached(
    mount: &Mount,
    notices: libfs::frontend::Notices,
    point: &MountPoint,
    config: &Config,
    options: Options,
) -> io::Result<()> {
    let (scrubber, jobs) = Scrubber::new();
    let locks = options.clustered.then(|| locks::Locks::start(mount.clone())).transpose()?;
    let handler = Handler::new(mount.clone(), scrubber, locks, options);
    let session = Session::new(handler, point.path(), config).map_err(io::Error::other)?;
    let (kernel, connection) = (session.notifier(), point.connection());
    let _watchdog = connection
        .ok_or(io::ErrorKind::NotFound.into())
        .and_then(Watchdog::start)
        .inspect_err(|error| {
            tracing::warn!(
                "the mount's abort file in /sys/fs/fuse/connections cannot be had ({error}), so if this process is killed, the mount may need `fusermount3 -uz` or `umount -f`; mounting fusectl there mends that"
            );
        });
    jobs.spawn(&kernel)?;
    let leaver = mount.clone();
    thread::Builder::new().name("csdfs-mount".into()).spawn(move || {
        if let Err(error) = session.run() {
            tracing::error!("the mount has failed: {error}");
        }
        leaver.hang_up();
    })?;
    notices::relay(mount, notices, &kernel);
    // Whatever is there by now may be somebody else's.
    if connection.is_some() && point.connection() == connection { point.detach() } else { Ok(()) }
}

/// The mount's source is its runtime's socket.
fn config(socket: &Path, read_only: bool) -> Config {
    let source =
        socket.canonicalize().ok().and_then(|path| path.into_os_string().into_string().ok());
    let source = source.filter(|path| !path.contains([',', '\\']));
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    config.mount_options = vec![
        MountOption::FSName(source.unwrap_or_else(|| "csdfs".into())),
        // As root, fuser keeps `MountOption::Subtype` from the kernel.
        MountOption::CUSTOM("subtype=csdfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    config.mount_options.extend(read_only.then_some(MountOption::RO));
    if rustix::process::geteuid().is_root() {
        config.acl = SessionACL::All;
        config.mount_options.extend([MountOption::Suid, MountOption::Dev]);
    }
    config
}
