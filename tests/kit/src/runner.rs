//! Listing tests with their needs, and running those whose needs are met.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::mpsc::{self, Sender};

use libtest_mimic::{Arguments, Completion, Trial};

use crate::need::Need;

/// If this variable is set, a test that would be skipped fails.
const STRICT: &str = "CSDFS_TEST_STRICT";

pub struct Test {
    name: String,
    needs: Vec<Need>,
    /// It fails by panicking. An error is the reason for a skip.
    body: Box<dyn FnOnce() -> Result<(), String> + Send>,
}

/// Defines `tests()`, which lists functions of this module as its tests:
///
/// ```text
/// tests![one, two needs [Need::Tool("strace")]; all need [Need::Root, Need::Fuse]];
/// ```
#[macro_export]
macro_rules! tests {
    ($($test:ident $(needs $needs:expr)?),* $(,)? $(; all need $shared:expr)?) => {
        pub fn tests() -> Vec<$crate::Test> {
            let tests = vec![$(
                $crate::Test::in_module(module_path!(), stringify!($test), $test)$(.needs(&$needs))?
            ),*];
            $(let tests = $crate::needing(&$shared, [tests]);)?
            tests
        }
    };
}

impl Test {
    pub fn new(name: impl Into<String>, body: impl FnOnce() + Send + 'static) -> Test {
        Test::skippable(name, || {
            body();
            Ok(())
        })
    }

    /// A test that is named after the last part of the path `module`, and `name`.
    pub fn in_module(module: &str, name: &str, body: impl FnOnce() + Send + 'static) -> Test {
        let module = module.rsplit("::").next().unwrap();
        Test::new(format!("{module}::{name}"), body)
    }

    /// A test that can tell only by trying whether it can run here. If it cannot, it says why.
    pub fn skippable(
        name: impl Into<String>,
        body: impl FnOnce() -> Result<(), String> + Send + 'static,
    ) -> Test {
        Test { name: name.into(), needs: Vec::new(), body: Box::new(body) }
    }

    pub fn needs(mut self, needs: &[Need]) -> Test {
        self.needs.extend(needs);
        self
    }

    /// The needs are checked when the trial runs, so that no flag can force it past them.
    fn into_trial(self, skips: Sender<String>) -> Trial {
        let Test { name, needs, body } = self;
        Trial::ignorable_test(name, move || {
            let outcome = match needs.into_iter().find(|need| !need.is_met()) {
                Some(need) => Err(format!("needs {need}")),
                None => body(),
            };
            let Err(reason) = outcome else { return Ok(Completion::Completed) };
            if std::env::var_os(STRICT).is_some() {
                return Err(format!("{STRICT} allows no skip: {reason}").into());
            }
            skips.send(reason.clone())?;
            Ok(Completion::ignored_with(reason))
        })
    }
}

/// Joins `lists`, and adds `needs` to each of their tests.
pub fn needing(needs: &[Need], lists: impl IntoIterator<Item = Vec<Test>>) -> Vec<Test> {
    lists.into_iter().flatten().map(|test| test.needs(needs)).collect()
}

/// Runs the tests that the command line picks. Skips are summed up last, even under `--quiet`.
pub fn run(lists: impl IntoIterator<Item = Vec<Test>>) -> ExitCode {
    run_with(&Arguments::from_args(), lists)
}

/// Runs every test, in a program whose command line means something else.
pub fn run_all(lists: impl IntoIterator<Item = Vec<Test>>) -> ExitCode {
    run_with(&Arguments::default(), lists)
}

fn run_with(arguments: &Arguments, lists: impl IntoIterator<Item = Vec<Test>>) -> ExitCode {
    let (sender, skips) = mpsc::channel();
    let trials = lists.into_iter().flatten().map(|test| test.into_trial(sender.clone()));
    let conclusion = libtest_mimic::run(arguments, trials.collect());
    let mut counts = BTreeMap::<String, usize>::new();
    skips.try_iter().for_each(|reason| *counts.entry(reason).or_default() += 1);
    for (reason, count) in counts {
        eprintln!("SKIPPED {count}: {reason}");
    }
    conclusion.exit_code()
}
