//! `csdfs put` and `csdfs get`: one copier, run in either direction.

mod copier;
mod local;
mod plan;
mod remote;
mod side;
mod stream;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use libfs::Client;

use crate::interrupt;
use crate::output::{self, shown};
use copier::Copier;
use local::Local;
pub use local::data_from as local_data_from;
use plan::Plan;
use side::Side;

pub fn put(client: &Client, local: &Path, path: &Path) -> Result<()> {
    match stream::open(local).with_context(|| format!("cannot read {}", shown(local)))? {
        Some(source) => stream::put(client, source, path)
            .with_context(|| format!("cannot copy {} to {}", shown(local), shown(path))),
        None => copy(&Local, local, client, path),
    }
}

pub fn get(client: &Client, path: &Path, local: &Path) -> Result<()> {
    if local.metadata().is_ok_and(|target| !target.is_file() && !target.is_dir()) {
        bail!("{} is a device, pipe or socket; write to it with `csdfs cat`", shown(local));
    }
    copy(client, path, &Local, local)
}

/// The directory that holds `path`.
pub fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        parent => parent.unwrap_or(path),
    }
}

fn copy(source: &impl Side, from: &Path, target: &impl Side, to: &Path) -> Result<()> {
    let plan = Plan::new(source, from, target, to)?;
    let progress = output::progress(plan.bytes())?;

    let unreadable =
        Copier::new(source, target, &progress, interrupt::flag()?)?.copy(&plan.entries)?;
    progress.finish_and_clear();
    let durable = target.make_durable(&plan.root);
    durable.with_context(|| format!("cannot make {} durable", shown(&plan.root)))?;
    let damaged: Vec<_> = plan.damaged.iter().chain(unreadable).collect();
    for path in &damaged {
        output::tell(format_args!("{} is damaged", shown(path)));
    }
    ensure!(
        damaged.is_empty(),
        "copied all but what is damaged (paths: {}); restore that from a backup",
        damaged.len()
    );
    match plan.special.as_slice() {
        [] => Ok(()),
        [first, others @ ..] => bail!(
            "left out {}{}: devices, pipes and sockets are not copied; use `cp -a` and the mount",
            shown(first),
            if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) },
        ),
    }
}
