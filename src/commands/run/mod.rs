//! `csdfs run`: becomes a program, with the preload library loaded into it and its children.

mod inheritance;
mod library;

use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::{env, fs, io};

use anyhow::{Context, Result, anyhow, bail, ensure};
use csdfs_fuse::MountPoint;
use format::queue::socket::check_path;
use libfs::Client;
use rustix::fs::{AtFlags, CWD, Statx, StatxFlags, makedev, statx};
use rustix::process::geteuid;

use crate::failure;
use crate::output::{self, shown};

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

pub fn run(socket: &Path, Args { cache_stat, command }: &Args) -> Result<()> {
    let variables = match find_mount(socket)? {
        Some(mount) => environment(&mount, socket, *cache_stat)?,
        None => Vec::new(),
    };
    let error = inheritance::exec(command, variables);
    // The statuses of env(1) and the shell.
    let status = if error.kind() == ErrorKind::NotFound { 127 } else { 126 };
    let error = anyhow!(error).context(format!("cannot run {}", shown(&command[0])));
    output::tell(failure::describe(&error));
    Err(super::query::Exit(status).into())
}

/// Connecting takes time, with persistent logs above all, so the mount table comes first.
fn find_mount(socket: &Path) -> Result<Option<PathBuf>> {
    if let Some(point) = MountPoint::of_runtime(socket) {
        return Ok(Some(point.path().into()));
    }
    let client = match Client::connect(socket) {
        Err(full) if full.kind() == ErrorKind::QuotaExceeded => {
            output::tell(format!("running without the fast path: {full}"));
            return Ok(None);
        }
        client => client?,
    };
    let status: serde_json::Value =
        serde_json::from_str(&client.status_json().context("cannot get the status")?)?;
    let Some(mount) = status["mount"]["path"].as_str() else {
        bail!("the runtime has no mount; start it with `csdfs serve --mount DIR`");
    };
    Ok(Some(mount.into()))
}

fn environment(
    mount: &Path,
    socket: &Path,
    cache_stat: bool,
) -> Result<Vec<(&'static str, OsString)>> {
    let root = statx(CWD, mount, AtFlags::STATX_DONT_SYNC, StatxFlags::MNT_ID)
        .map_err(io::Error::from)
        .with_context(|| format!("cannot reach the mount at {}", shown(mount)))?;
    // The program may change its directory before it connects.
    let socket = path::absolute(socket)?;
    check_path(&socket, geteuid().as_raw())?;

    let device = makedev(root.stx_dev_major, root.stx_dev_minor);
    if cache_stat {
        check_nothing_below(&root)?;
    }
    let status = fs::read("/proc/self/status").unwrap_or_default();
    let filters = status.split(|&byte| byte == b'\n').rfind(|line| line.starts_with(b"Seccomp"));
    Ok(vec![
        ("CSDFS_PRELOAD", setting(device, &socket)),
        // Set even if empty, since an outer `run` may be for another runtime.
        (
            "CSDFS_PRELOAD_STAT",
            if cache_stat { setting(root.stx_mnt_id, mount) } else { OsString::new() },
        ),
        (
            "CSDFS_PRELOAD_FILTERS",
            setting(0, OsStr::from_bytes(filters.unwrap_or_default()).as_ref()),
        ),
        ("LD_PRELOAD", libraries()?),
    ])
}

fn setting(number: u64, path: &Path) -> OsString {
    [format!("{number}:").as_ref(), path.as_os_str()].into_iter().collect()
}

/// Ours comes last, so that a library such as fakeroot's still sees every call.
fn libraries() -> Result<OsString> {
    let (others, ours) = (env::var_os("LD_PRELOAD").unwrap_or_default(), library::install()?);
    let others = others.as_bytes().split(|byte| b": ".contains(byte)).map(OsStr::from_bytes);
    let others = others.filter(|other| !other.is_empty() && !library::is_ours(other.as_ref()));
    Ok(others.chain([ours.as_os_str()]).collect::<Vec<_>>().join(":".as_ref()))
}

fn check_nothing_below(root: &Statx) -> Result<()> {
    let known = StatxFlags::from_bits_retain(root.stx_mask).contains(StatxFlags::MNT_ID);
    ensure!(known, "--cache-stat needs Linux 5.8; leave it out");
    let mounts = fs::read("/proc/self/mountinfo").context("cannot list the mounts")?;
    for line in String::from_utf8_lossy(&mounts).lines() {
        if let [_, parent, _, _, point, ..] = line.split(' ').collect::<Vec<_>>()[..] {
            let below = parent.parse() == Ok(root.stx_mnt_id);
            ensure!(
                !below,
                "{point} is mounted within csdfs; unmount it, or leave out --cache-stat"
            );
        }
    }
    Ok(())
}
