//! Tests of replication, with real `csdfs` processes and a real etcd. `scripts/soak-cluster` runs the
//! one with faults at length, and the slow ones.

mod access;
mod bench;
mod chaos;
mod damage;
mod failures;
#[allow(dead_code, reason = "the tests of the mount use more of it")]
#[path = "../mount/fixture.rs"]
mod fixture;
#[allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod joining;
mod mounts;
mod refusals;
mod relay;
mod restores;
mod rig;
mod sharing;
mod slow;
mod stalls;
mod tree;

use libtest_mimic::Arguments;

use harness::etcd::needing_etcd;
use harness::trials;

fn main() -> std::process::ExitCode {
    let mut all = chaos::trials();
    all.extend(fixture::where_mountable(mounts::trials().into_iter()));
    all.extend(
        [
            access::trials,
            bench::trials,
            damage::trials,
            failures::trials,
            joining::trials,
            refusals::trials,
            restores::trials,
            sharing::trials,
            stalls::trials,
        ]
        .into_iter()
        .flat_map(|it| it()),
    );
    let slow = slow::trials().into_iter().map(|trial| {
        trial.with_kind("SKIPPED unless scripts/soak-cluster runs it").with_ignored_flag(true)
    });
    all.extend(slow);
    let all = all.into_iter().map(needing_etcd).chain(chaos::checker_trials()).collect();
    libtest_mimic::run(&Arguments::from_args(), all).exit_code()
}
