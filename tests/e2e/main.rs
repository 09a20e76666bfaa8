//! End-to-end tests: real `csdfs` processes on the embedded host. With the feature `spdk` and
//! `CSDFS_TEST_LINK` set, runtimes are SPDK applications with their drives across NVMe/TCP.

mod bad_input;
mod bench;
mod block_device;
mod collection;
mod commands;
mod config;
mod copy;
mod harness;
mod lifecycle;
mod machine;
mod pmem;
mod query;
mod ripgrep;

use libtest_mimic::{Arguments, Trial};

use harness::trials;

fn main() -> std::process::ExitCode {
    let modules: &[fn() -> Vec<Trial>] = &[
        bad_input::trials,
        bench::trials,
        block_device::trials,
        collection::trials,
        commands::trials,
        config::trials,
        copy::trials,
        lifecycle::trials,
        machine::trials,
        pmem::trials,
        query::trials,
        ripgrep::trials,
    ];
    let trials = modules.iter().flat_map(|trials| trials()).collect();
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
