//! libfs against a real runtime, which runs on a malloc device in a thread of this process.
//!
//! So a test can pause the runtime to show that a call needs no round trip, hold back or fail the
//! device's requests, and count the allocations and system calls of both sides.

mod attributes;
mod batch;
mod caches;
mod child;
mod device_faults;
mod faulty;
mod holes;
mod leases;
mod lifecycle;
mod limits;
mod liveness;
mod locks;
mod posix;
mod queries;
mod socket;
mod steady;
mod threads;
mod users;

use std::process::ExitCode;

use testkit::allocations::Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn main() -> ExitCode {
    testkit::init!();
    testkit::run([
        users::tests(),
        steady::tests(),
        vec![steady::nobody_waits_in_the_kernel()],
        batch::tests(),
        caches::tests(),
        attributes::tests(),
        holes::tests(),
        locks::tests(),
        device_faults::tests(),
        faulty::tests(),
        leases::tests(),
        lifecycle::tests(),
        limits::tests(),
        liveness::tests(),
        posix::tests(),
        queries::tests(),
        socket::tests(),
        threads::tests(),
    ])
}
