//! Replays one simulation, or runs many.
#![forbid(unsafe_code)]

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use csdfs_sim::{Case, Plant, Suite, Tally, Violation, sweep};

/// Seeded simulations of csdfs.
#[derive(Parser)]
enum Command {
    /// Runs one case, printing each operation and flush boundary.
    Replay {
        suite: Suite,
        seed: u64,
        /// Puts a fault into the file system on purpose.
        #[arg(long)]
        plant: Option<Plant>,
    },
    /// Runs cases on every core until enough crash states are checked or one case fails.
    Soak {
        #[arg(long, default_value_t = 1_000_000)]
        states: u64,
        /// The first seed of each suite.
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Runs only this suite.
        #[arg(long)]
        suite: Option<Suite>,
        /// Puts a fault into the file system on purpose.
        #[arg(long)]
        plant: Option<Plant>,
    },
}

/// The cases of each suite in one round of a soak.
const ROUND: [(Suite, usize); 16] = [
    (Suite::Short, 120),
    (Suite::Long, 3),
    (Suite::Model, 2),
    (Suite::Racing, 2),
    (Suite::Shared, 1),
    (Suite::Full, 1),
    (Suite::Errors, 1),
    (Suite::Damage, 1),
    (Suite::Pmem, 8),
    (Suite::PmemLong, 2),
    (Suite::Queued, 1),
    (Suite::Forgery, 1),
    (Suite::Fences, 2),
    (Suite::Salvage, 1),
    (Suite::Grow, 1),
    (Suite::Misreads, 1),
];

fn soak(
    states: u64,
    first: u64,
    only: Option<Suite>,
    plant: Option<Plant>,
) -> Result<Tally, Violation> {
    let round = ROUND.into_iter().filter(|(suite, _)| only.is_none_or(|only| only == *suite));
    let mut suites = round.flat_map(|(suite, count)| std::iter::repeat_n(suite, count)).cycle();
    let (mut seeds, mut reported, began) = ([first; ROUND.len()], 0, Instant::now());
    let tally = sweep(|tally| {
        let done = tally.get(Tally::STATES);
        if done >= reported + 20_000 {
            eprintln!("{done} crash states in {:.0?}", began.elapsed());
            reported = done;
        }
        let suite = suites.next().filter(|_| done < states)?;
        let seed = &mut seeds[suite as usize];
        Some(Case { plant, ..suite.case(std::mem::replace(seed, seed.wrapping_add(1))) })
    })?;
    let seconds = began.elapsed().as_secs_f64();
    println!(
        "{seconds:.0} s, {:.0} crash states a second",
        tally.get(Tally::STATES) as f64 / seconds
    );
    Ok(tally)
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Replay { suite, seed, plant } => Case { suite, seed, plant, verbose: true }.run(),
        Command::Soak { states, seed, suite, plant } => soak(states, seed, suite, plant),
    };
    match outcome {
        Ok(tally) => {
            println!("{tally}no violation");
            ExitCode::SUCCESS
        }
        Err(violation) => {
            eprintln!("violation: {violation:?}");
            ExitCode::FAILURE
        }
    }
}
