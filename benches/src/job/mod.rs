//! The threads that do a workload's operations, on any file system and in any process.
//!
//! A [`Job`] describes what each thread does, and [`Work`] is a job whose files have been made. A
//! [`Runner`] runs the threads, in this process or, through `worker`, in one under `csdfs run`.
//! `pace` decides when each operation starts, and `series` repeats the runs. `sharers` is for
//! threads that share one file. Only the calls to the file system are timed, and not the making or
//! checking of data.

mod blocks;
mod files;
pub mod pace;
pub mod series;
pub mod sharers;
pub mod worker;

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::files::directory::Directory;
use crate::report::latency::Latencies;
use crate::system::cpus::Cpus;
use crate::system::interrupt::Interrupt;
pub use blocks::{Blocks, Transfer};
pub use files::{Files, Routine, SetWork};
use pace::Pace;

/// What each thread does.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Job {
    Blocks(Blocks),
    Files(Files),
}

/// A job with its files made.
pub trait Work: Send {
    /// Does one operation, checks what it read, and gives the time that its calls took.
    fn step(&mut self) -> Result<Duration>;
    /// Reads everything back.
    fn verify(&mut self, interrupt: Interrupt) -> Result<()>;
}

impl Job {
    /// The most that one thread's files take.
    pub fn bytes(self) -> u64 {
        match self {
            Job::Blocks(blocks) => blocks.bytes,
            Job::Files(files) => files.bytes(),
        }
    }

    pub fn files(self) -> u64 {
        match self {
            Job::Blocks(_) => 1,
            Job::Files(files) => files.count,
        }
    }

    pub fn writes(self) -> bool {
        match self {
            Job::Blocks(blocks) => blocks.transfer != Transfer::Read,
            Job::Files(files) => !matches!(files.routine, Routine::Stat | Routine::Open),
        }
    }

    fn prepare(self, dir: Directory, interrupt: Interrupt) -> Result<Box<dyn Work>> {
        Ok(match self {
            Job::Blocks(blocks) => Box::new(blocks.prepare(&dir, interrupt)?),
            Job::Files(files) => Box::new(files.prepare(dir, interrupt)?),
        })
    }
}

/// The threads of a job, in this process or in another.
pub trait Runner {
    fn run(&mut self, pace: Pace) -> Result<Latencies>;
    fn verify(&mut self) -> Result<()>;
}

/// All that a runner needs but its directory.
#[derive(Clone, Serialize, Deserialize)]
pub struct Plan {
    pub job: Job,
    pub threads: u32,
    pub cpus: Cpus,
}

impl Plan {
    /// A single thread is pinned to a single CPU.
    pub fn used_cpus(&self) -> Cpus {
        if self.threads == 1 { self.cpus.first() } else { self.cpus.clone() }
    }
}

/// A runner in this process. Each thread has files of its own.
pub struct Threads<W: ?Sized = dyn Work> {
    pub works: Vec<Box<W>>,
    cpus: Cpus,
    interrupt: Interrupt,
}

impl Threads {
    pub fn prepare(plan: &Plan, dir: &Directory, interrupt: Interrupt) -> Result<Threads> {
        let cpus = plan.used_cpus();
        let works = cpus.each(0..plan.threads, |thread| {
            plan.job.prepare(dir.make_below(&thread.to_string())?, interrupt)
        })?;
        Ok(Threads { works, cpus, interrupt })
    }
}

impl<W: Work> Threads<W> {
    pub fn single(work: W, cpus: &Cpus, interrupt: Interrupt) -> Threads<W> {
        Threads { works: vec![Box::new(work)], cpus: cpus.first(), interrupt }
    }
}

impl<W: Work + ?Sized> Runner for Threads<W> {
    fn run(&mut self, pace: Pace) -> Result<Latencies> {
        let (pace, interrupt) = (pace.shared_by(self.works.len()), self.interrupt);
        let threads = self.cpus.each(&mut self.works, |work| pace.run(&mut **work, interrupt))?;
        let mut all = Latencies::new();
        threads.iter().for_each(|thread| all.add_beside(thread));
        Ok(all)
    }

    fn verify(&mut self) -> Result<()> {
        self.works.iter_mut().try_for_each(|work| work.verify(self.interrupt))
    }
}
