//! What names one simulation: its suite and its seed.

use crate::plant::Plant;

/// A family of cases, one for each seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Suite {
    /// Random operations against the model, through many crashes and restarts.
    Model,
    /// The same from several tasks at once, each in a directory of its own.
    Racing,
    /// Tasks that race on the same files and names.
    Shared,
    /// The device filled, emptied and filled again.
    Full,
    /// A systematic short workload, with subsets lost and torn at every flush boundary.
    Short,
    /// A long random workload, crashed at every flush boundary.
    Long,
    /// A workload run once for each of its device requests, with that request failing.
    Errors,
    /// Bits flipped in every kind of structure.
    Damage,
    /// A short workload through persistent logs, crashed at every fence and flush.
    Pmem,
    /// A long one, which wraps the logs or fills the device, crashed at a sample of them.
    PmemLong,
    /// The same through volatile logs.
    Queued,
    /// Forged entries, and states that must never reach the device.
    Forgery,
    /// A few writes that pass every kind of fence.
    Fences,
    /// Damaged and unreadable blocks, under a read-only start and a scrub.
    Salvage,
    /// Growing, crashed at every flush boundary.
    Grow,
    /// A workload run once for each of its reads, with a passing fault that begins at that read.
    Misreads,
}

/// One repeatable run.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// Its family.
    pub suite: Suite,
    /// Decides everything else. The mode is the seed modulo 3.
    pub seed: u64,
    /// A fault to put into the file system on purpose.
    pub plant: Option<Plant>,
    /// Prints each operation and flush boundary.
    pub verbose: bool,
}

impl Suite {
    /// The case for `seed`.
    pub fn case(self, seed: u64) -> Case {
        Case { suite: self, seed, plant: None, verbose: false }
    }
}
