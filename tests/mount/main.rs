//! Tests of the FUSE mount, with real `csdfs` processes and the real kernel.
//!
//! Each test mounts a runtime of its own, and uses it with ordinary system calls and programs. Many
//! also have a libfs client on the same files, since each side must see the other's changes at once.

mod bench;
mod coherence;
mod lifecycle;
mod locks;
mod mapping;
mod posix;
mod programs;
mod queries;
mod suites;

use std::process::ExitCode;

use testkit::{Need, needing};

fn main() -> ExitCode {
    testkit::init!();
    let lists = [
        bench::tests(),
        coherence::tests(),
        lifecycle::tests(),
        locks::tests(),
        posix::tests(),
        programs::tests(),
        queries::tests(),
        suites::tests(),
    ];
    testkit::run([needing(&[Need::Fuse], lists)])
}
