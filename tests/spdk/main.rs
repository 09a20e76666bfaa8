//! The SPDK host and the libraries under it, on real SPDK applications.

#[cfg(feature = "spdk")]
mod config;
#[cfg(feature = "spdk")]
mod library;
#[cfg(feature = "spdk")]
mod rpc;

use libtest_mimic::{Arguments, Trial};

fn main() {
    libtest_mimic::run(&Arguments::from_args(), trials()).exit();
}

#[cfg(feature = "spdk")]
fn trials() -> Vec<Trial> {
    library::become_scenario_if_asked();
    library::trials()
}

#[cfg(not(feature = "spdk"))]
fn trials() -> Vec<Trial> {
    let skipped =
        Trial::test("all (they need --features spdk)", || Err("built without SPDK".into()));
    vec![skipped.with_ignored_flag(true)]
}
