//! Many clients of one runtime, each a process of its own.
//!
//! The clients are copies of this program, called agents, which carry out a test's orders through
//! libfs. A test can kill, suspend or corrupt an agent. It can also record what several agents did,
//! and have `history` search for one order that explains every result. Most tests run once for each
//! `Setup`, and end with a clean stop and `fsck`.

mod agent;
mod checker;
mod crowds;
mod deaths;
mod faulty;
mod history;
mod names;
mod nodes;
mod setup;
mod sharing;
mod users;

use std::process::ExitCode;

use testkit::{Need, needing};

fn main() -> ExitCode {
    testkit::init!();
    if agent::is_this_process() {
        return agent::obey();
    }
    testkit::run([
        needing(&[Need::Root], [users::tests()]),
        checker::tests(),
        crowds::tests(),
        deaths::tests(),
        faulty::tests(),
        names::tests(),
        sharing::tests(),
        nodes::tests(),
    ])
}
