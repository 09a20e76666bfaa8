//! The suites, and running their cases.

mod crashes;
mod damage;
mod errors;
mod forgery;
mod full;
mod grow;
mod logs;
mod misreads;
mod salvage;
mod shared;

use std::fmt;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;
use std::thread;

use crate::case::{Case, Suite};
use crate::explorer::Explorer;
use crate::tally::Tally;

/// A broken promise. It prints with the command that replays it.
pub struct Violation {
    /// Where it happened.
    pub case: Case,
    /// What happened.
    pub fault: String,
}

impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn name(value: &impl clap::ValueEnum) -> String {
            value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
        }
        let Case { suite, seed, plant, .. } = self.case;
        write!(
            f,
            "{}\nreplay: cargo run -p csdfs-sim -- replay {} {seed}",
            self.fault,
            name(&suite)
        )?;
        plant.map_or(Ok(()), |plant| write!(f, " --plant {}", name(&plant)))
    }
}

impl Case {
    /// Runs the case. A panic is a violation too.
    pub fn run(self) -> Result<Tally, Violation> {
        let mut explorer = Explorer::new(self);
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| match self.suite {
            Suite::Model => crashes::lives(&mut explorer, 1),
            Suite::Racing => crashes::lives(&mut explorer, 4),
            Suite::Shared => shared::run(&mut explorer),
            Suite::Full => full::run(&mut explorer, self.seed / 3),
            Suite::Short => crashes::short(&mut explorer, self.seed / 3),
            Suite::Long => crashes::long(&mut explorer),
            Suite::Errors => errors::run(&mut explorer, self.seed / 3),
            Suite::Damage => damage::run(&mut explorer),
            Suite::Salvage => salvage::run(&mut explorer),
            Suite::Grow => grow::run(&mut explorer),
            Suite::Misreads => misreads::run(&mut explorer, self.seed / 3),
            Suite::Pmem => logs::short(&mut explorer),
            Suite::PmemLong => logs::long(&mut explorer, true, self.seed + self.seed / 6),
            Suite::Queued => logs::long(&mut explorer, false, self.seed + self.seed / 6),
            Suite::Fences => logs::fences(&mut explorer),
            Suite::Forgery => forgery::run(&mut explorer, self.seed),
        }));
        let outcome = outcome.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Err(format!("panic: {}", text.or(panic.downcast_ref().copied()).unwrap_or_default()))
        });
        explorer.tally.add(Tally::CASES, 1);
        outcome.map(|()| explorer.tally).map_err(|fault| Violation { case: self, fault })
    }
}

/// Runs cases on every core until `next`, which sees the tally so far, has no more or one fails.
pub fn sweep(next: impl FnMut(&Tally) -> Option<Case> + Send) -> Result<Tally, Violation> {
    let state = Mutex::new((next, Ok(Tally::default())));
    let lock = || state.lock().expect("cases panic outside the lock");
    let take = || {
        let (next, total) = &mut *lock();
        next(total.as_ref().ok()?)
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(case) = take() {
                    match (case.run(), &mut lock().1) {
                        (Ok(tally), Ok(total)) => total.merge(tally),
                        (Err(violation), total @ Ok(_)) => *total = Err(violation),
                        (_, Err(_)) => {}
                    }
                }
            });
        }
    });
    state.into_inner().expect("cases panic outside the lock").1
}
