//! End-to-end tests of the `csdfs` command on the embedded host.
//!
//! Each test runs real processes in a sandbox of its own, and looks only at what a user can see:
//! output, exit statuses, files and images. With the feature `spdk` and `CSDFS_TEST_LINK` set, the
//! same tests get runtimes that are SPDK applications, with their drives across NVMe/TCP.

mod bad_input;
mod bench;
mod block_device;
mod collection;
mod commands;
mod config;
mod copy;
mod damage;
mod grow;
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

use std::process::ExitCode;

fn main() -> ExitCode {
    testkit::init!();
    testkit::run([
        bad_input::tests(),
        bench::tests(),
        block_device::tests(),
        collection::tests(),
        commands::tests(),
        config::tests(),
        copy::tests(),
        damage::tests(),
        grow::tests(),
        interruption::tests(),
        lifecycle::tests(),
        limits::tests(),
        load::tests(),
        machine::tests(),
        memory::tests(),
        monitoring::tests(),
        ownership::tests(),
        pmem::tests(),
        query::tests(),
        ripgrep::tests(),
        upgrade::tests(),
    ])
}
