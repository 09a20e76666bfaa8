//! `serve --mount`: a thread of this process that is the kernel's client of the runtime.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow, ensure};
use csdfs_fuse::MountPoint;
use runtime::session::Stopper;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::cli::output::printable;
use crate::status::MountStatus;
use crate::system::{cpu, mounts};

/// The threads of a mount, and its watchdog's process. The FUSE library starts most of them where a
/// failure would end the mount without a cause.
const TASKS: usize = 14;

#[derive(Clone, clap::Args)]
pub struct MountOptions {
    /// Also mount the file system at this directory
    #[arg(long, value_name = "DIR")]
    mount: Option<PathBuf>,
    /// Let the kernel cache every open file: faster rereading on the mount, but no fast path
    #[arg(long, requires = "mount")]
    mount_page_cache: bool,
}

/// A mount point that is ready to be mounted on.
#[derive(Clone)]
pub struct ClaimedMount {
    point: MountPoint,
    options: csdfs_fuse::Options,
    has_ended: Arc<AtomicBool>,
    device: Arc<OnceLock<String>>,
    /// The CPUs that the process had before a host pinned this thread to one of them.
    cpus: Option<CpuSet>,
}

impl MountOptions {
    /// Readies the mount point, which must hide none of the paths that the runtime `needs`.
    pub fn claim<'a>(
        &self,
        needs: impl IntoIterator<Item = &'a Path>,
        read_only: bool,
        clustered: bool,
    ) -> Result<Option<ClaimedMount>> {
        let Some(dir) = &self.mount else { return Ok(None) };
        let point = MountPoint::claim(dir).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::NotFound => "make the directory first",
                ErrorKind::ResourceBusy => "stop it, or choose another directory",
                _ => "choose a directory of your own",
            };
            anyhow!("cannot mount at {}: {error}; {remedy}", printable(dir))
        })?;
        for path in needs {
            let real = path.canonicalize().unwrap_or_else(|_| path.into());
            ensure!(
                !real.starts_with(point.path()),
                "a mount at {} would hide {}; choose another directory",
                printable(dir),
                printable(path)
            );
        }
        if point.path().read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            tracing::warn!("{} is not empty, and the mount hides what it holds", printable(dir));
        }
        let options = csdfs_fuse::Options {
            page_cache: self.mount_page_cache,
            read_only,
            clustered,
            ..Default::default()
        };
        Ok(Some(ClaimedMount {
            point,
            options,
            has_ended: Arc::default(),
            device: Arc::default(),
            cpus: sched_getaffinity(None).ok(),
        }))
    }
}

impl ClaimedMount {
    pub fn path(&self) -> &Path {
        self.point.path()
    }

    pub fn status(&self, preloaded_calls: u64) -> Option<MountStatus> {
        let status = MountStatus {
            path: self.path().to_string_lossy().into(),
            requests: self.options.requests.load(Relaxed),
            device: self.device().cloned(),
            page_cache: self.options.page_cache,
            preloaded_calls,
        };
        (!self.has_ended.load(Relaxed)).then_some(status)
    }

    /// The device numbers of the mount. They come from the mount table, since a `stat` of the mount
    /// could wait for this very thread.
    fn device(&self) -> Option<&String> {
        self.device.get().or_else(|| {
            let mounts = mounts::all(Path::new("/"));
            let own = mounts.into_iter().rfind(|it| it.is_csdfs() && it.point == self.path())?;
            Some(self.device.get_or_init(|| own.device))
        })
    }

    /// Starts the thread that mounts the runtime at `socket`. The thread stops the runtime if the
    /// mount fails, and also if it is unmounted, unless the runtime is a node of a cluster. The
    /// mount's threads keep off the reactor's `cpu`, where each would have to wait for the other to
    /// give way.
    pub fn start(
        mut self,
        socket: PathBuf,
        stopper: Stopper,
        cpu: Option<usize>,
        memory: bdev::Budget,
    ) -> Result<MountThread> {
        self.options.memory = memory;
        cpu::require_threads(TASKS, "the mount")?;
        let serve = move || {
            if let Some(mut cpus) = self.cpus {
                cpu.into_iter()
                    .filter(|&cpu| cpu < CpuSet::MAX_CPU)
                    .for_each(|cpu| cpus.unset(cpu));
                // This fails, and changes nothing, if there is no other.
                let _ = sched_setaffinity(None, &cpus);
            }
            let outlives = self.options.clustered;
            let served = csdfs_fuse::serve(&socket, &self.point, self.options);
            self.has_ended.store(true, Relaxed);
            if !(outlives && served.is_ok()) {
                stopper.stop();
            }
            match served {
                // The runtime was stopped first.
                Err(error) if error.kind() == ErrorKind::NotConnected  => Ok(()),
                served => served.map_err(|error| {
                    let (path, cause) = (printable(self.point.path()), printable(error.to_string().trim()));
                    anyhow!("cannot mount at {path}: {cause}; it needs /dev/fuse, and root or fusermount3")
                }),
            }
        };
        let thread = thread::Builder::new().name("csdfs-notices".into()).spawn(serve);
        thread.map(MountThread).context("cannot start the mount")
    }
}

pub struct MountThread(JoinHandle<Result<()>>);

impl MountThread {
    /// Waits until the mount is gone. The runtime must have stopped.
    pub fn finish(self) -> Result<()> {
        self.0.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
