//! libfs against a real server, which runs on a malloc device in a thread of this process.

mod device;
mod faulty;
mod fixture;
mod lifecycle;
mod posix;
mod socket;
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
    for module in
        [faulty::trials, lifecycle::trials, posix::trials, socket::trials, threads::trials]
    {
        all.extend(module());
    }
    libtest_mimic::run(&Arguments::from_args(), all).exit_code()
}
