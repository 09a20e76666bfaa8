//! The SPDK host and the libraries under it, on real SPDK applications.

#[cfg(feature = "spdk")]
mod config;
#[cfg(feature = "spdk")]
#[allow(dead_code, unused_imports, reason = "the embedded host's tests use more of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
#[cfg(feature = "spdk")]
mod host;
#[cfg(feature = "spdk")]
#[path = "../ledger/mod.rs"]
mod ledger;
#[cfg(feature = "spdk")]
mod library;
#[cfg(feature = "spdk")]
mod link;
#[cfg(feature = "spdk")]
mod rpc;

use libtest_mimic::{Arguments, Trial};

#[cfg(feature = "spdk")]
use harness::trials;

fn main() {
    libtest_mimic::run(&Arguments::from_args(), all()).exit();
}

#[cfg(feature = "spdk")]
fn all() -> Vec<Trial> {
    library::become_scenario_if_asked();
    library::trials().into_iter().chain(host::trials()).chain(link::trials()).collect()
}

#[cfg(not(feature = "spdk"))]
fn all() -> Vec<Trial> {
    let skipped =
        Trial::test("all (they need --features spdk)", || Err("built without SPDK".into()));
    vec![skipped.with_ignored_flag(true)]
}
