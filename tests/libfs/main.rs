//! libfs against a real server, which runs on a malloc device in a thread of this process.

#[path = "../allocations/mod.rs"]
mod allocations;
mod attributes;
mod batch;
mod caches;
mod child;
mod device;
mod device_faults;
mod faulty;
mod fixture;
mod holes;
mod leases;
mod lifecycle;
mod limits;
mod liveness;
mod locks;
mod meter;
mod posix;
mod queries;
mod socket;
mod steady;
mod system_calls;
mod threads;
#[path = "../trials/mod.rs"]
mod trials;
mod users;

use libtest_mimic::{Arguments, Trial};
use trials::trials;

fn main() -> std::process::ExitCode {
    let root = rustix::process::geteuid().is_root();
    let as_others = |trial: Trial| trial.with_kind("needs root").with_ignored_flag(!root);
    let mut all: Vec<_> = users::trials().into_iter().map(as_others).collect();
    let can_count = steady::is_possible();
    let counting = |trial: Trial| {
        trial.with_kind("needs two cores and syscall user dispatch").with_ignored_flag(!can_count)
    };
    all.extend(
        steady::trials().into_iter().chain([steady::nobody_waits_in_the_kernel()]).map(counting),
    );
    for module in [
        batch::trials,
        caches::trials,
        attributes::trials,
        holes::trials,
        locks::trials,
        device_faults::trials,
        faulty::trials,
        leases::trials,
        lifecycle::trials,
        limits::trials,
        liveness::trials,
        posix::trials,
        queries::trials,
        socket::trials,
        threads::trials,
    ] {
        all.extend(module());
    }
    libtest_mimic::run(&Arguments::from_args(), all).exit_code()
}
