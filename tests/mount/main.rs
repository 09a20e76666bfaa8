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

/// How the names end of the tests that an older kernel cannot run.
const PAST_THE_PAGE_CACHE: [&str; 4] =
    ["_preloaded", "_on_the_fast_path", "_takes_its_own_path", "_costs_a_client_no_lease"];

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
    let trials = modules.into_iter().flat_map(|trials| trials()).map(|trial| {
        let is_direct = PAST_THE_PAGE_CACHE.iter().any(|end| trial.name().ends_with(end));
        fixture::needing(fixture::lacks_fast_path().filter(|_| is_direct), trial)
    });
    let trials = fixture::where_mountable(trials);
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
