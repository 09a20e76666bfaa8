//! The `csdfs` command. It parses arguments, wires devices, the drive and the runtime together
//! under a host, and reaches a running runtime through libfs like any other client.

mod args;
mod backing;
#[cfg(feature = "spdk")]
mod bdevs;
mod cgroup;
mod commands;
mod config;
mod copy;
mod cpu;
mod device;
mod failure;
mod host;
mod hugepages;
mod image;
mod interrupt;
mod logging;
mod memory;
mod metrics;
mod mounts;
mod output;
mod seconds;
mod size;
mod status;

use std::process::ExitCode;

use clap::Parser;
use clap::error::ErrorKind;

use args::Args;
use output::{ClosedPipe, Output};

const BAD_USAGE: u8 = 2;
/// What a shell reports for a program that SIGPIPE ended.
const CLOSED_PIPE: u8 = 141;

fn main() -> ExitCode {
    let words = match config::expand(std::env::args_os().collect()) {
        Ok(words) => words,
        Err(mistake) => {
            output::tell(failure::describe(&mistake));
            return ExitCode::from(BAD_USAGE);
        }
    };
    let args = match Args::try_parse_from(words) {
        Ok(args) => args,
        Err(help) if !help.use_stderr() => help.exit(),
        Err(help) if help.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            help.exit()
        }
        Err(mistake) => {
            output::tell(failure::describe_usage(&mistake));
            return ExitCode::from(BAD_USAGE);
        }
    };
    let mut out = Output::new();
    let result = commands::run(args, &mut out);
    match result.and(out.flush()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<ClosedPipe>() => ExitCode::from(CLOSED_PIPE),
        Err(error) => {
            if let Some(&commands::query::Exit(status)) = error.downcast_ref() {
                return ExitCode::from(status);
            }
            let mut cause = failure::describe(&error);
            if cpu::ran_out_of_tasks(&cause) {
                cause = format!("{cause}; if a thread could not start, {}", cpu::MORE_TASKS);
            }
            logging::last_words(&cause);
            ExitCode::FAILURE
        }
    }
}
