//! `csdfs run` and the C API, from C programs.
//!
//! A program must give the same results with the preload library as without it. Whatever the library
//! does not take goes to the kernel and works too, so a test of the fast path also reads the
//! runtime's count of the calls that took it.

mod c_api;
mod command;
mod compiler;
mod container;
mod runtime;
mod same_results;

use std::process::ExitCode;

use testkit::{Finished, Mounted, Need, needing};

/// Runs a script in the directory that holds `mnt`, with `$RUN` for `csdfs run --`.
fn shell(mounted: &Mounted, script: &str) -> Finished {
    mounted.sandbox.shell(&format!("set -o pipefail; RUN=\"$CSDFS run --\"\n{script}"))
}

fn main() -> ExitCode {
    testkit::init!();
    let mounting = [
        command::tests(),
        container::tests(),
        runtime::tests(),
        same_results::scenarios(),
        same_results::tests(),
    ];
    let outcome = testkit::run([needing(&[Need::Fuse, Need::FastPath], mounting), c_api::tests()]);
    compiler::clean_up();
    outcome
}
