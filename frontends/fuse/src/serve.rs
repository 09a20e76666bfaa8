//! The life of a mount, from attaching to the runtime until one of the two goes away.

use std::path::Path;
use std::sync::Arc;
use std::{io, thread};

use fuser::{Config, MountOption, Session, SessionACL};
use libfs::frontend::{self, Connection, QueueEnd};
use protocol::queue::{Call, MountCall};

use crate::handler::Handler;
use crate::locks::Locks;
use crate::notices::{self, Invalidator};
use crate::watchdog::Watchdog;
use crate::{MountPoint, Options};

/// The requests that can wait for the runtime at once.
const THREADS: usize = 8;

/// Mounts the runtime on `socket`, which awaits that. Returns once the runtime is stopping, or
/// somebody has unmounted it, which stops it too. `NotConnected` means that it stopped first.
pub fn serve(socket: &Path, point: &MountPoint, options: Options) -> io::Result<()> {
    // Clients that waited while the runtime recovered are ahead of the mount, and may fill every
    // ordinary place.
    let runtime = frontend::operator_connection(socket)?;
    runtime.call::<()>(Call::Mount(MountCall::Attach))?;
    let notice_queue = runtime.lend_queue()?;
    let config = config(socket, options.read_only);
    let served = serve_attached(&runtime, notice_queue, point, &config, options);
    // The runtime stops once its mount has left.
    runtime.hang_up();
    served
}

fn serve_attached(
    runtime: &Arc<Connection>,
    notice_queue: QueueEnd,
    point: &MountPoint,
    config: &Config,
    options: Options,
) -> io::Result<()> {
    let (invalidator, jobs) = Invalidator::new();
    let locks = options.clustered.then(|| Locks::start(runtime.clone())).transpose()?;
    let handler = Handler::new(runtime.clone(), invalidator, locks, options);
    let session = Session::new(handler, point.path(), config).map_err(io::Error::other)?;
    let kernel = session.notifier();
    let connection = point.connection();
    let _watchdog = connection
        .ok_or(io::ErrorKind::NotFound.into())
        .and_then(Watchdog::start)
        .inspect_err(|error| {
            tracing::warn!(
                "the mount's abort file in /sys/fs/fuse/connections cannot be had ({error}), so if this process is killed, the mount may need `fusermount3 -uz` or `umount -f`; mounting fusectl there mends that"
            );
        });
    jobs.spawn(&kernel)?;
    let leaver = runtime.clone();
    thread::Builder::new().name("csdfs-mount".into()).spawn(move || {
        if let Err(error) = session.run() {
            tracing::error!("the mount has failed: {error}");
        }
        leaver.hang_up();
    })?;
    notices::forward(runtime, notice_queue, &kernel);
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
