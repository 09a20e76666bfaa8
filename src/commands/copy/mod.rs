//! `csdfs put` and `csdfs get`: one copier, run in either direction.
//!
//! A [`Side`] is the file system at one end, which is csdfs or the machine's own. A [`Plan`] lists
//! what there is to copy before anything is changed, and the [`Copier`] carries it out. A file gets
//! its name only when it is whole, so a failure or a signal leaves the old file in place. The
//! command succeeds only once the copy is durable. `stream` copies from a pipe, which cannot be
//! planned.

mod copier;
mod csdfs;
mod local;
mod plan;
mod side;
mod stream;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use libfs::Client;

use crate::cli::output::{self, printable};
use crate::system::interrupt;
use copier::Copier;
use local::Local;
use plan::Plan;
use side::Side;

pub fn put(client: &Client, local: &Path, path: &Path) -> Result<()> {
    match stream::open(local).with_context(|| format!("cannot read {}", printable(local)))? {
        Some(source) => stream::put(client, source, path)
            .with_context(|| format!("cannot copy {} to {}", printable(local), printable(path))),
        None => copy(&Local, local, client, path),
    }
}

pub fn get(client: &Client, path: &Path, local: &Path) -> Result<()> {
    if local.metadata().is_ok_and(|target| !target.is_file() && !target.is_dir()) {
        bail!("{} is a device, pipe or socket; write to it with `csdfs cat`", printable(local));
    }
    copy(client, path, &Local, local)
}

fn copy(source: &impl Side, from: &Path, target: &impl Side, to: &Path) -> Result<()> {
    let plan = Plan::new(source, from, target, to)?;
    let progress = output::progress(plan.bytes())?;

    let unreadable =
        Copier::new(source, target, &progress, interrupt::flag()?)?.copy(&plan.entries)?;
    progress.finish_and_clear();
    let durable = target.make_durable(&plan.root);
    durable.with_context(|| format!("cannot make {} durable", printable(&plan.root)))?;
    let damaged: Vec<_> = plan.damaged.iter().chain(unreadable).collect();
    for path in &damaged {
        output::tell(format_args!("{} is damaged", printable(path)));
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
            printable(first),
            if others.is_empty() { String::new() } else { format!(" and {} more", others.len()) },
        ),
    }
}
