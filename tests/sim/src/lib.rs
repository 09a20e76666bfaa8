//! Seeded simulations of the whole file system: the real runtime, link and drive on a simulated
//! device and clock, checked against a reference model. `docs/testing.md` describes the suites.
//! It may import any csdfs crate, and none imports it.
#![forbid(unsafe_code)]

/// Returns a violation unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            return Err(format!($($message)+));
        }
    };
}

mod actor;
mod case;
mod client;
mod crash;
mod explorer;
mod logs;
mod machine;
mod model;
mod op;
mod plant;
mod pmem_model;
mod region;
mod suite;
mod tally;
mod tree;
mod workload;

pub use case::{Case, Suite};
pub use plant::Plant;
pub use suite::{Violation, sweep};
pub use tally::Tally;
pub use workload::short::count as short_workloads;
