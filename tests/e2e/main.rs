//! End-to-end tests: real `csdfs` processes on the embedded host. With the feature `spdk` and
//! `CSDFS_TEST_LINK` set, runtimes are SPDK applications with their drives across NVMe/TCP.

mod bad_input;
mod bench;
mod block_device;
mod collection;
mod commands;
mod config;
mod copy;
mod damage;
mod grow;
#[allow(dead_code, reason = "each test binary uses a part of it")]
mod harness;
mod interruption;
mod lifecycle;
mod limits;
mod load;
mod machine;
mod memory;
mod monitoring;
mod ownership;
mod pmem;
mod query;
mod ripgrep;
mod upgrade;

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
        damage::trials,
        grow::trials,
        interruption::trials,
        lifecycle::trials,
        limits::trials,
        load::trials,
        machine::trials,
        memory::trials,
        monitoring::trials,
        ownership::trials,
        pmem::trials,
        query::trials,
        ripgrep::trials,
        upgrade::trials,
    ];
    let trials = modules.iter().flat_map(|trials| trials()).collect();
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
