//! `csdfs run` and the C API, from C programs.

mod c_api;
mod command;
mod compiler;
mod container;
#[allow(dead_code, reason = "the tests of the mount use the rest")]
#[path = "../mount/fixture.rs"]
mod fixture;
#[allow(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod runtime;
mod same_results;

use libtest_mimic::Arguments;

use fixture::Mounted;
use harness::{Finished, trials};

/// Runs a script in the directory that holds `mnt`, with `$RUN` for `csdfs run --`.
fn shell(mounted: &Mounted, script: &str) -> Finished {
    mounted.sandbox.shell(&format!("set -o pipefail; RUN=\"$CSDFS run --\"\n{script}"))
}

fn main() -> std::process::ExitCode {
    let mounting =
        [command::trials(), container::trials(), runtime::trials(), same_results::trials()];
    let mounting = mounting.into_iter().flatten();
    let mut trials = fixture::where_mountable(
        mounting.map(|it| fixture::needing(fixture::lacks_fast_path(), it)),
    );
    trials.extend(c_api::trials());
    let outcome = libtest_mimic::run(&Arguments::from_args(), trials);
    compiler::clean_up();
    outcome.exit_code()
}
