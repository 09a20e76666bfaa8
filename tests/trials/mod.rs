//! Listing tests for a binary that decides at run time which of them can run.

/// A module's tests, by function name. With `; needing "WHAT" if LACKS` they are reported as skipped
/// where that is true.
macro_rules! trials {
    ($($test:ident),* $(,)? $(; needing $what:literal if $lacks:expr)?) => {
        pub fn trials() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().rsplit("::").next().unwrap();
            let trials = [$(libtest_mimic::Trial::test(format!("{module}::{}", stringify!($test)), || {
                $test();
                Ok(())
            })),*];
            $(let trials = trials.map(|trial| match $lacks {
                true => trial.with_kind(concat!("SKIPPED: needs ", $what)).with_ignored_flag(true),
                false => trial,
            });)?
            trials.into()
        }
    };
}
pub(crate) use trials;
