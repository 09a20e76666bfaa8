//! The SPDK host and the libraries under it, on real SPDK applications.
//!
//! `library` tests the bindings from inside an application, `host` runs `csdfs serve` as one, and
//! `link` runs the drive as a second one. None needs hugepages or hardware. In a build without the
//! feature `spdk`, one skipped test stands for them all.

#[cfg(feature = "spdk")]
mod config;
#[cfg(feature = "spdk")]
mod host;
#[cfg(feature = "spdk")]
mod library;
#[cfg(feature = "spdk")]
mod link;

use std::process::ExitCode;

#[cfg(feature = "spdk")]
fn main() -> ExitCode {
    testkit::init!();
    library::become_scenario_if_asked();
    testkit::run([library::tests(), host::tests(), link::tests()])
}

#[cfg(not(feature = "spdk"))]
fn main() -> ExitCode {
    testkit::init!();
    let all = testkit::Test::new("all", || unreachable!("this build has no SPDK"));
    testkit::run([vec![all.needs(&[testkit::Need::Spdk])]])
}
