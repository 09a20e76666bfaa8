//! The `csdfs` command. It parses arguments, wires devices, the drive and the runtime together
//! under a host, and reaches a running runtime through libfs like any other client.
//!
//! Each folder imports only those below it in this table.
//!
//! | Folder | Holds |
//! |---|---|
//! | `commands` | The command line, and a module for each command |
//! | `host` | The start-up and shutdown of `csdfs serve` and `csdfs drive` |
//! | `stack` | The devices between the runtime and the media, and the memory budget |
//! | `metrics` | The status, for Prometheus |
//! | `spdk` | Launching SPDK, and judging its bdevs |
//! | `device` | Naming, opening, formatting and growing a base device |
//! | `status` | The status, as JSON and as text |
//! | `system` | The machine's limits, its mounts, signals and the service manager |
//! | `cli` | The values of flags, the configuration file, output, the log and failures |

mod cli;
mod commands;
mod device;
mod host;
mod metrics;
mod spdk;
mod stack;
mod status;
mod system;

use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};

use cli::output::{self, ClosedPipe, Output};
use cli::{config, failure, logging};
use commands::Args;
use system::cpu;

const BAD_USAGE: u8 = 2;
/// What a shell reports for a program that SIGPIPE ended.
const CLOSED_PIPE: u8 = 141;

fn main() -> ExitCode {
    let words = match config::expand(std::env::args_os().collect(), Args::command) {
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
            if let Some(&failure::Exit(status)) = error.downcast_ref() {
                return ExitCode::from(status);
            }
            let mut cause = failure::describe(&error);
            if cpu::ran_out_of_tasks(&cause) {
                cause = format!("{cause}; if a thread could not start, {}", cpu::MORE_TASKS);
            }
            logging::report_failure(&cause);
            ExitCode::FAILURE
        }
    }
}
