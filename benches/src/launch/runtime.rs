//! A runtime of the run's own, on a fresh file system that goes when the runtime does.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use csdfs_fuse::MountPoint;
use libfs::Client;
use serde_json::json;
use tempfile::TempDir;

use super::launcher::{Device, Launcher, Way};
use crate::launch::counters::Counters;
use crate::system::child::Child;
use crate::system::cpus::Cpus;
use crate::system::medium;
use crate::system::medium::scratch_dir;

/// Far longer than formatting or recovering any device of a workload takes.
const HANG_LIMIT: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_micros(200);
pub const SPDK_BDEV: &str = "Bench0";

/// The file system that a workload wants, in bytes.
#[derive(Clone, Copy)]
pub struct Shape {
    pub device: u64,
    /// Each ring, and the metadata region. `None` takes the defaults of `mkfs`.
    pub regions: Option<(u64, u64)>,
}

impl Shape {
    pub fn of(main: u64, ring: u64, metadata: u64) -> Shape {
        let device = (main + 2 * ring + metadata).next_multiple_of(16 << 20);
        Shape { device, regions: Some((ring, metadata)) }
    }

    pub fn flags(self) -> Vec<String> {
        let Some((ring, metadata)) = self.regions else { return Vec::new() };
        let sizes = [("staging", ring), ("journal", ring), ("metadata", metadata)];
        sizes.map(|(region, bytes)| format!("--{region}={bytes}")).into()
    }
}

pub struct Runtime<'a> {
    launcher: &'a Launcher,
    /// It is declared before the directories, so that it is dead by the time they are removed.
    process: Option<Child>,
    serve_flags: Vec<OsString>,
    /// Holds the socket, the log and SPDK's configuration.
    dir: TempDir,
    image_dir: Option<TempDir>,
    log_dir: Option<TempDir>,
    mount: Option<MountDir>,
}

impl<'a> Runtime<'a> {
    /// Sets up a runtime, ready for [`start`](Self::start).
    pub fn new(
        launcher: &'a Launcher,
        device: &Device,
        shape: Shape,
        mode: &str,
    ) -> Result<Runtime<'a>> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let (image_dir, bytes) = match device {
            Device::Malloc(bytes) => (None, bytes.unwrap_or(shape.device)),
            Device::ImageIn(parent) => (Some(scratch_dir(parent)?), shape.device),
        };
        let log_dir = launcher.pmem.as_deref().map(scratch_dir).transpose()?;
        let mut runtime = Runtime {
            launcher,
            process: None,
            serve_flags: Vec::new(),
            dir,
            image_dir,
            log_dir,
            mount: None,
        };
        let image = runtime.image();

        let mut flags: Vec<OsString> = vec!["--mode".into(), mode.into()];
        flags.extend(Cpus::allowed()?.for_runtime().map(|cpu| format!("--cpu={cpu}").into()));
        match &image {
            Some(image) => {
                let mut mkfs = Command::new(&launcher.program);
                mkfs.arg("mkfs").arg(image).arg(format!("--size={bytes}")).args(shape.flags());
                runtime.spawn(&mut mkfs)?;
                runtime.wait_for(|ended| ended.then_some(()))?;
            }
            None => flags.extend(shape.flags().into_iter().map(OsString::from)),
        }
        let device = if launcher.spdk {
            let config = runtime.dir.path().join("spdk.json");
            fs::write(&config, spdk_config(image, bytes)?)?;
            flags.extend(["--mkfs".into(), "--spdk-config".into(), config.into()]);
            format!("spdk:{SPDK_BDEV}").into()
        } else {
            image.map_or_else(|| format!("malloc:{bytes}").into(), OsString::from)
        };
        flags.extend(["--device".into(), device]);
        flags.extend(runtime.log_dir.iter().flat_map(|dir| ["--pmem".into(), dir.path().into()]));
        runtime.serve_flags = flags;
        Ok(runtime)
    }

    /// Sets up a runtime on a volatile device, which `flags` of `csdfs serve` describe.
    pub fn with_flags(launcher: &'a Launcher, mut flags: Vec<String>) -> Result<Runtime<'a>> {
        flags.extend(Cpus::allowed()?.for_runtime().map(|cpu| format!("--cpu={cpu}")));
        Runtime::unpinned(launcher, flags)
    }

    /// The same, on whichever CPU is free.
    pub fn unpinned(launcher: &'a Launcher, flags: Vec<String>) -> Result<Runtime<'a>> {
        let serve_flags = flags.into_iter().map(OsString::from).collect();
        let dir = scratch_dir(&std::env::temp_dir())?;
        Ok(Runtime {
            launcher,
            process: None,
            serve_flags,
            dir,
            image_dir: None,
            log_dir: None,
            mount: None,
        })
    }

    /// Gives `csdfs serve` one more option.
    pub fn add_flag(&mut self, flag: impl Into<OsString>) {
        self.serve_flags.push(flag.into());
    }

    /// Has it mounted, if `way` needs that.
    pub fn reached_by(mut self, way: Way) -> Result<Self> {
        if way != Way::Libfs {
            let point = MountDir::new()?;
            self.serve_flags.extend(["--mount".into(), point.path().into()]);
            self.mount = Some(point);
        }
        Ok(self)
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.path().join("socket")
    }

    /// The file that the device is, unless it is memory.
    pub fn image(&self) -> Option<PathBuf> {
        self.image_dir.as_ref().map(|dir| dir.path().join("image"))
    }

    /// Writes every block of the image once. The first write to each would otherwise change the
    /// metadata of the file system below, as it does for no device and for no peer's filled files.
    pub fn wear_in(self) -> Result<Self> {
        let Some(image) = self.image().filter(|image| !medium::is_volatile(image)) else {
            return Ok(self);
        };
        let (file, mut chunk) =
            (File::options().read(true).write(true).open(image)?, vec![0; 1 << 20]);
        for offset in (0..file.metadata()?.len()).step_by(chunk.len()) {
            self.launcher.interrupt.check()?;
            let len = file.read_at(&mut chunk, offset)?;
            file.write_all_at(&chunk[..len], offset)?;
        }
        file.sync_all()?;
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        Ok(self)
    }

    /// Starts the process, and returns as soon as it has answered a request.
    pub fn start(&mut self) -> Result<Client> {
        let socket = self.socket();
        let mut serve = Command::new(&self.launcher.program);
        serve.arg("serve").arg("--socket").arg(&socket).args(&self.serve_flags);
        self.spawn(&mut serve)?;
        let mounts = self.mount.is_some();
        let serves = |client: &Client| match mounts {
            true => Counters::read(client).is_ok_and(|counters| counters.mount.is_some()),
            false => client.metadata("/").is_ok(),
        };
        self.wait_for(|_| Client::connect(&socket).ok().filter(serves))
    }

    /// Ends the process with SIGKILL, and waits until the kernel has released the image.
    pub fn kill(&mut self) -> Result<()> {
        self.process = None;
        self.image().map_or(Ok(()), |image| Ok(File::open(image)?.lock()?))
    }

    fn spawn(&mut self, command: &mut Command) -> Result<()> {
        let log = File::create(self.dir.path().join("log"))?;
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        self.process = Some(Child::spawn(command).context("cannot run the csdfs command")?);
        Ok(())
    }

    /// Polls `ready`, telling it whether the process has ended well, until it gives a value.
    fn wait_for<T>(&mut self, mut ready: impl FnMut(bool) -> Option<T>) -> Result<T> {
        let began = Instant::now();
        while began.elapsed() < HANG_LIMIT {
            self.launcher.interrupt.check()?;
            let exit = self.process.as_mut().context("no process was started")?.exit_status()?;
            if let Some(value) = ready(exit.is_some_and(|exit| exit.success())) {
                return Ok(value);
            }
            if let Some(exit) = exit {
                let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
                let cause = log.lines().rev().find_map(|line| line.strip_prefix("csdfs: "));
                bail!("cannot start a runtime: {}", cause.map_or(exit.to_string(), String::from));
            }
            thread::sleep(POLL);
        }
        bail!("the runtime did not start within {HANG_LIMIT:?}")
    }
}

/// A configuration with one bdev: aio over `image`, or else malloc.
pub fn spdk_config(image: Option<PathBuf>, bytes: u64) -> Result<String> {
    let mut params = json!({"name": SPDK_BDEV, "block_size": format::BLOCK});
    let method = if let Some(image) = image {
        params["filename"] = serde_json::to_value(image)?;
        "bdev_aio_create"
    } else {
        params["num_blocks"] = (bytes / format::BLOCK_BYTES).into();
        "bdev_malloc_create"
    };
    let config = [json!({"method": method, "params": params})];
    Ok(json!({"subsystems": [{"subsystem": "bdev", "config": config}]}).to_string())
}

/// A temporary directory to mount on. It must be dropped after its runtime.
struct MountDir(TempDir);

impl MountDir {
    fn new() -> Result<MountDir> {
        scratch_dir(&std::env::temp_dir()).map(MountDir)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for MountDir {
    fn drop(&mut self) {
        // Claiming the directory removes the mount that the killed runtime left there.
        let _ = MountPoint::claim(self.path());
    }
}
