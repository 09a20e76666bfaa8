//! Tests of replication, with real `csdfs` processes and a real etcd.
//!
//! Each test has a cluster and an etcd of its own. Most bring about one failure and check the way
//! out of it, and `chaos` mixes all kinds under load. `scripts/soak-cluster` runs `chaos` at length,
//! and the tests of `slow` too.

mod access;
mod bench;
mod chaos;
mod damage;
mod failures;
mod joining;
mod mounts;
mod refusals;
mod relay;
mod restores;
mod sharing;
mod slow;
mod stalls;

use std::process::ExitCode;

use testkit::{Need, needing};

fn main() -> ExitCode {
    testkit::init!();
    let with_etcd = [
        chaos::tests(),
        mounts::tests(),
        access::tests(),
        bench::tests(),
        damage::tests(),
        failures::tests(),
        joining::tests(),
        refusals::tests(),
        restores::tests(),
        sharing::tests(),
        stalls::tests(),
        slow::tests(),
    ];
    testkit::run([needing(&[Need::Etcd], with_etcd), chaos::checker_tests()])
}
