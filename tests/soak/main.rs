//! The mixed soak: the mount, the preload library, native clients and queries on a device that is
//! 85% full, with random kills of clients and of the runtime.
//!
//! The workers are copies of this program. They note in a ledger outside csdfs what each write
//! promised, and every read and every recovery is checked against that. `scripts/soak-mixed` runs
//! the soak at length. As a test it runs for seconds, and once with each planted fault.

mod audit;
mod blocks;
mod crew;
mod documents;
mod footprint;
mod ledger;
mod queries;
mod supervisor;
mod way;
mod worker;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::Parser;
use testkit::{Finished, Need, Process, Test};

#[derive(Parser)]
enum Task {
    /// Run a mixed load with random kills, and check every promise
    Run(Options),
    #[command(hide = true)]
    Worker(worker::Args),
}

#[derive(clap::Args)]
struct Options {
    /// How long to run
    #[arg(long, default_value_t = 30.0, value_parser = minutes)]
    minutes: f64,
    /// Decides every choice, though not the timing
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The command to test, which must speak this build's protocol [default: this build's]
    #[arg(long, value_name = "PATH")]
    csdfs: Option<PathBuf>,
    /// The size of the image, which is made in TMPDIR
    #[arg(long, default_value = "256M")]
    size: String,
    /// The operations of each of the six writers in a second; 0 for as many as they can
    #[arg(long, default_value_t = 300)]
    rate: u32,
    /// A fault for the checks to find
    #[arg(long)]
    plant: Option<Plant>,
}

fn minutes(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|minutes| (0.01..=1e5).contains(minutes))
        .ok_or("give from 0.01 to 100000")
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Plant {
    /// Writers take their data for durable without asking for that
    SkipFsync,
    /// Connections to the runtime are never closed
    Leak,
    /// Bytes of a file change on the device
    Damage,
}

fn main() -> ExitCode {
    testkit::init!();
    if std::env::args().nth(1).is_some_and(|word| ["run", "worker"].contains(&&*word)) {
        return match Task::parse() {
            Task::Run(options) => {
                supervisor::run(&options);
                ExitCode::SUCCESS
            }
            Task::Worker(args) => worker::run(&args),
        };
    }
    let slow_leak = footprint::a_slow_leak_is_told_from_caches_that_fill;
    testkit::run([vec![
        Test::new("a_short_run_keeps_every_promise", || {
            print!("{}", soak("--minutes 0.12 --size 128M").success());
        })
        .needs(&[Need::Fuse, Need::FastPath]),
        finds("a_lost_write_is_found", "--minutes 0.5 --size 32M --plant skip-fsync", "Wrong("),
        finds(
            "a_leak_is_found",
            "--minutes 0.03 --size 32M --plant leak",
            "descriptors or mappings leak",
        ),
        finds("damage_is_found", "--minutes 0.01 --size 32M --plant damage", "is damaged"),
        Test::new("a_slow_leak_is_told_from_caches_that_fill", slow_leak),
    ]])
}

fn soak(flags: &str) -> Finished {
    let mut this = Command::new(std::env::current_exe().unwrap());
    Process::spawn(this.arg("run").args(flags.split(' '))).finish()
}

/// A test that a soak with `flags` fails, and says `words`.
fn finds(name: &str, flags: &'static str, words: &'static str) -> Test {
    let test = Test::new(name, move || {
        let ended = soak(flags);
        assert!(!ended.status.success() && ended.stderr.contains(words), "{}", ended.stderr);
    });
    test.needs(&[Need::Fuse])
}
