//! Many clients of one runtime, each a process of its own. The clients are copies of this program.

mod agent;
mod checker;
mod crowds;
mod deaths;
mod faulty;
#[allow(dead_code, unused_imports, reason = "the end-to-end tests use more of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod history;
mod names;
mod nodes;
mod runtime;
mod sharing;
mod users;

use std::process::ExitCode;

use libtest_mimic::{Arguments, Trial};

use harness::trials;

fn main() -> ExitCode {
    if agent::is_this_process() {
        return agent::obey();
    }
    let root = rustix::process::geteuid().is_root();
    let as_others = |trial: Trial| trial.with_kind("needs root").with_ignored_flag(!root);
    let mut all: Vec<_> = users::trials().into_iter().map(as_others).collect();
    let modules = [
        checker::trials,
        crowds::trials,
        deaths::trials,
        faulty::trials,
        names::trials,
        sharing::trials,
    ];
    all.extend(modules.into_iter().flat_map(|trials| trials()));
    all.extend(nodes::trials().into_iter().map(harness::etcd::needing_etcd));
    libtest_mimic::run(&Arguments::from_args(), all).exit_code()
}
