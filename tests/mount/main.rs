//! Tests of the FUSE mount, with real `csdfs` processes and the real kernel.

mod bench;
mod coherence;
mod fixture;
#[allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod lifecycle;
mod locks;
mod mapping;
mod posix;
mod programs;
mod queries;
mod suites;

use libtest_mimic::{Arguments, Trial};

use harness::trials;

fn main() -> std::process::ExitCode {
    let modules: [fn() -> Vec<Trial>; 8] = [
        bench::trials,
        coherence::trials,
        lifecycle::trials,
        locks::trials,
        posix::trials,
        programs::trials,
        queries::trials,
        suites::trials,
    ];
    let trials = fixture::where_mountable(modules.into_iter().flat_map(|trials| trials()));
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
