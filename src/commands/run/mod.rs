//! `csdfs run`: becomes a program, with the preload library loaded into it and its children.
//!
//! The library knows the mount's files by their device number, which the runtime gives and which is
//! the same in every namespace. So it does not matter under which paths this process sees the mount
//! or parts of it. Whatever keeps the program off the fast path is told on standard error.

mod inheritance;
mod library;
mod obstacles;

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path};
use std::{env, fs, io};

use anyhow::{Context, Result, anyhow, bail};
use libfs::Client;
use protocol::queue::socket::check_path;
use rustix::fs::{fstat, makedev};
use rustix::process::geteuid;

use crate::cli::failure;
use crate::cli::output::{self, printable};
use crate::status::MountStatus;
use crate::system::mounts::{self, MountEntry};

#[derive(clap::Args)]
pub struct Args {
    /// Answer stat by path from a cache. Mounts, and the directories above csdfs's, must not change
    /// while the program runs
    #[arg(long)]
    cache_stat: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// What is known of the runtime's mount.
struct Found {
    /// Its device numbers. Without them the library is not loaded.
    device: Option<String>,
    /// Why the program cannot take the fast path, at least for now.
    obstacle: Option<String>,
}

pub fn run(socket: &Path, Args { cache_stat, command }: &Args) -> Result<()> {
    // The program may change its directory before it connects.
    let absolute = path::absolute(socket)?;
    let mounts = mounts::uppermost(Path::new("/"));
    let Found { device, obstacle } = find_mount(socket, &mounts)?;
    let obstacle = obstacle
        .or_else(|| check_path(&absolute, geteuid().as_raw()).err().map(|bad| bad.to_string()))
        .or_else(|| obstacles::in_process().map(String::from));
    let variables = match device {
        Some(device) => {
            let whole = cache_stat.then(|| whole_mount(&device, &mounts)).transpose()?.flatten();
            environment(&device, &absolute, whole, obstacle.is_some())?
        }
        None => Vec::new(),
    };
    if let Some(obstacle) = obstacle.or_else(|| obstacles::in_program(&command[0])) {
        output::tell(format!("running without the fast path: {obstacle}"));
    }
    let error = inheritance::exec(command, variables);
    // The statuses of env(1) and the shell.
    let status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
    let error = anyhow!(error).context(format!("cannot run {}", printable(&command[0])));
    output::tell(failure::describe(&error));
    Err(failure::Exit(status).into())
}

/// Asks the runtime, since only it can say which mount is its own, and whether it takes a client.
fn find_mount(socket: &Path, mounts: &[MountEntry]) -> Result<Found> {
    // A mount's source is its runtime's socket, as that runtime sees it.
    let source = socket.canonicalize().unwrap_or_else(|_| socket.into());
    let by_source = mounts.iter().rfind(|mount| mount.is_csdfs() && mount.source == source);
    let by_source = by_source.map(|mount| mount.device.clone());
    let client = match Client::connect(socket) {
        Ok(client) => client,
        Err(absent)
            if matches!(
                absent.kind(),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::InvalidInput
            ) =>
        {
            return Err(absent.into());
        }
        // The runtime is there, and may admit the program later.
        Err(refusal) => {
            return Ok(Found { device: by_source, obstacle: Some(refusal.to_string()) });
        }
    };
    let mut status: serde_json::Value =
        serde_json::from_str(&client.status_json().context("cannot get the status")?)?;
    let Some(mount) = serde_json::from_value::<Option<MountStatus>>(status["mount"].take())? else {
        bail!("the runtime has no mount; start it with `csdfs serve --mount DIR`");
    };
    let device = mount.device.or(by_source);
    // Without /proc there is no table to look in.
    let is_seen =
        |device: &String| mounts.is_empty() || mounts.iter().any(|it| it.device == *device);
    let obstacle = if mount.page_cache {
        Some("the runtime was started with --mount-page-cache; serve without it".into())
    } else if !device.as_ref().is_some_and(is_seen) {
        let path = printable(mount.path);
        Some(format!(
            "the runtime's mount at {path} cannot be seen here; bind it into this container"
        ))
    } else {
        None
    };
    Ok(Found { device, obstacle })
}

/// The mount under which `--cache-stat` answers, or `None`, which is told. The runtime resolves paths
/// from its root, so a bind mount of a subdirectory does not do.
fn whole_mount<'a>(device: &str, mounts: &'a [MountEntry]) -> Result<Option<&'a MountEntry>> {
    let whole =
        || mounts.iter().filter(|mount| mount.device == device && mount.root == Path::new("/"));
    let here = env::current_dir().unwrap_or_default();
    let mount = whole().find(|mount| here.starts_with(&mount.point)).or(whole().next());
    let obstacle = match mount {
        None => "the whole file system is mounted nowhere that this process sees",
        Some(_) if library::is_in_user_namespace() => {
            "users have other numbers in this user namespace"
        }
        Some(mount) => match mounts::all(Path::new("/")).iter().find(|it| it.parent == mount.id) {
            Some(below) => bail!(
                "{} is mounted within csdfs; unmount it, or leave out --cache-stat",
                printable(&below.point)
            ),
            None => return Ok(Some(mount)),
        },
    };
    output::tell(format!("running without --cache-stat: {obstacle}"));
    Ok(None)
}

/// The library stays silent if the user has been `told` of an obstacle.
fn environment(
    device: &str,
    socket: &Path,
    cached: Option<&MountEntry>,
    told: bool,
) -> Result<Vec<(&'static str, OsString)>> {
    let numbers = device
        .split_once(':')
        .and_then(|(major, minor)| Some(makedev(major.parse().ok()?, minor.parse().ok()?)));
    let status = fs::read("/proc/self/status").unwrap_or_default();
    let filters = status.split(|&byte| byte == b'\n').rfind(|line| line.starts_with(b"Seccomp"));
    let stderr = fstat(io::stderr()).ok().filter(|_| !told);
    let stderr = stderr.map(|file| setting(file.st_dev, file.st_ino.to_string()));
    // Each is set even if empty, since an outer `run` may be for another runtime.
    Ok(vec![
        ("CSDFS_PRELOAD", setting(numbers.context("the runtime's status is malformed")?, socket)),
        ("CSDFS_PRELOAD_STAT", cached.map(|it| setting(it.id, &it.point)).unwrap_or_default()),
        ("CSDFS_PRELOAD_FILTERS", setting(0, OsStr::from_bytes(filters.unwrap_or_default()))),
        ("CSDFS_PRELOAD_STDERR", stderr.unwrap_or_default()),
        ("LD_PRELOAD", libraries()?),
    ])
}

fn setting(number: u64, text: impl AsRef<OsStr>) -> OsString {
    [format!("{number}:").as_ref(), text.as_ref()].into_iter().collect()
}

/// Ours comes last, so that a library such as fakeroot's still sees every call.
fn libraries() -> Result<OsString> {
    let (others, ours) = (env::var_os("LD_PRELOAD").unwrap_or_default(), library::install()?);
    let others = others.as_bytes().split(|byte| b": ".contains(byte)).map(OsStr::from_bytes);
    let others = others.filter(|other| !other.is_empty() && !library::is_ours(other.as_ref()));
    Ok(others.chain([ours.as_os_str()]).collect::<Vec<_>>().join(":".as_ref()))
}
