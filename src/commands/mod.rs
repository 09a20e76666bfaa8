//! One module for each command, or family of commands.

pub mod bench;
pub mod certs;
pub mod doctor;
pub mod drive;
pub mod edit;
mod fsck;
pub mod grow;
pub mod list;
mod manual;
pub mod mkfs;
pub mod query;
pub mod run;
pub mod scrub;
mod show;
pub mod top;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use libfs::Client;
use protocol::cluster::status::Stage;

use crate::args::{Args, Command};
use crate::output::{ClosedPipe, Output, shown};
use crate::status::Status;
use crate::{copy, host};

pub fn run(Args { socket: named, command }: Args, out: &mut Output) -> Result<()> {
    let socket = named.clone().unwrap_or_else(libfs::default_socket);
    let client = || Client::connect(&socket);
    let operator = || libfs::frontend::connect_operator(&socket);
    match command {
        Command::Mkfs(args) => mkfs::run(&args, out),
        Command::Grow(args) => grow::run(&args, out),
        Command::Serve(options) => host::run(*options, &socket),
        Command::Drive(args) => drive::run(args),
        Command::Status { json } => status(&operator()?, json, out),
        Command::Top(args) => top::run(&operator()?, &args, out),
        Command::Stop => operator()?.stop().context("cannot stop the runtime cleanly"),
        Command::Checkpoint => operator()?.checkpoint().context("the checkpoint failed"),
        Command::Gc => operator()?.gc().context("garbage collection failed"),
        Command::Scrub(args) => scrub::run(&operator()?, &args, out),
        Command::Fsck { device } => fsck::run(&device, out),
        Command::Certs(args) => certs::run(&args, out),
        Command::Doctor(args) => doctor::run(args, out),
        Command::Put { local, path } => copy::put(&client()?, &local, &path),
        Command::Get { path, local } => copy::get(&client()?, &path, &local),
        Command::Ls(args) => list::run(&client()?, &args, out),
        Command::Cat { paths } => show::cat(&client()?, &paths, out),
        Command::Stat { paths } => show::stat(&client()?, &paths, out),
        Command::Mkdir(args) => edit::mkdir(&client()?, &args),
        Command::Mv(args) => edit::mv(&client()?, &args),
        Command::Rm(args) => edit::rm(&client()?, &args),
        Command::Grep(args) => query::grep(client(), &args, out),
        Command::Sum(args) => query::sum(&client()?, &args, out),
        Command::Knn(args) => query::knn(&client()?, &args, out),
        Command::Run(args) => run::run(&socket, &args),
        Command::Bench(args) => bench::run(args, named, out),
        Command::Completions { shell } => manual::completions(shell, out),
        Command::Manual { dir } => manual::pages(&dir),
    }
}

fn status(client: &Client, json: bool, out: &mut Output) -> Result<()> {
    let joining = if json {
        let text = client.status_json().context("cannot get the status")?;
        let status = serde_json::from_str::<Status>(&text).ok();
        out.line(text).map(|()| status.and_then(|status| status.cluster))?
    } else {
        let status = Status::of(client)?;
        out.text(&status).map(|()| status.cluster)?
    };
    match joining.filter(|cluster| cluster.state == Stage::Joining) {
        Some(cluster) => Err(anyhow!(
            "the node has yet to join its cluster: {}",
            cluster.reason.as_deref().unwrap_or("starting")
        )),
        None => Ok(()),
    }
}

/// Acts on every path, even after a failure, and reports the first failure as "cannot `verb`".
fn for_each(paths: &[PathBuf], verb: &str, mut act: impl FnMut(&Path) -> Result<()>) -> Result<()> {
    let mut failures = Vec::new();
    for path in paths {
        match act(path) {
            Ok(()) => {}
            Err(error) if error.is::<ClosedPipe>() => return Err(error),
            Err(error) => failures.push(error.context(format!("cannot {verb} {}", shown(path)))),
        }
    }
    let count = failures.len();
    match failures.into_iter().next() {
        None => Ok(()),
        Some(only) if count == 1 => Err(only),
        Some(first) => Err(first.context(format!("{count} paths failed; the first"))),
    }
}
