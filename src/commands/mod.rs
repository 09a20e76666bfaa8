//! The commands: `args` declares them, [`run`] dispatches them, and each has a module of its own or
//! shares one with its family.
//!
//! `serve` and `drive` hand over to `host`. `mkfs`, `grow` and `fsck` open a device themselves, and
//! refuse one that is being served. The commands on files and on a running runtime reach it through
//! libfs, like any other client. A command prints its results to an [`Output`], and returns its
//! failure for `main` to report.

mod args;
mod bench;
mod certs;
mod copy;
mod doctor;
mod edit;
mod fsck;
mod grow;
mod list;
mod manual;
mod mkfs;
mod paths;
mod query;
mod run;
mod scrub;
mod show;
mod status;
mod top;

use anyhow::{Context, Result};
use clap::CommandFactory;
use libfs::Client;

use crate::cli::output::Output;
use crate::host;
pub use args::Args;
use args::Command;

pub fn run(Args { socket: named, command }: Args, out: &mut Output) -> Result<()> {
    let socket = named.clone().unwrap_or_else(libfs::default_socket);
    let client = || Client::connect(&socket);
    let operator = || libfs::frontend::connect_operator(&socket);
    match command {
        Command::Mkfs(args) => mkfs::run(&args, out),
        Command::Grow(args) => grow::run(&args, out),
        Command::Serve(options) => host::serve(*options, &socket),
        Command::Drive(options) => host::drive(options),
        Command::Status { json } => status::run(&operator()?, json, out),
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
        Command::Completions { shell } => manual::completions(Args::command(), shell, out),
        Command::Manual { dir } => manual::pages(Args::command(), &dir),
    }
}
