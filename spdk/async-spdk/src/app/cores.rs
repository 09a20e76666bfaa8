//! The CPUs of SPDK's reactors.

use std::ffi::CString;
use std::io;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The most cores that DPDK numbers by default.
const MAX_REACTORS: usize = 128;

/// How many SPDK reactors there are, and where. The first is the caller's thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cores {
    /// So many, each on any CPU that this thread may use. Pinned by default, every instance on a
    /// machine would share one core.
    Anywhere(usize),
    /// One on each of these CPUs.
    Pinned(Vec<usize>),
}

impl Cores {
    pub(crate) fn count(&self) -> usize {
        match self {
            Cores::Anywhere(count) => (*count).max(1),
            Cores::Pinned(cpus) => cpus.len(),
        }
    }

    /// DPDK's map from reactors to CPUs.
    pub(crate) fn map(&self) -> io::Result<CString> {
        if !(1..=MAX_REACTORS).contains(&self.count()) {
            return Err(io::Error::other(format!("SPDK takes 1 to {MAX_REACTORS} cores")));
        }
        let allowed = sched_getaffinity(None)?;
        let map = match self {
            Cores::Anywhere(_) => {
                let list = |all: Vec<usize>| all.iter().map(usize::to_string).collect::<Vec<_>>();
                let cpus = (0..CpuSet::MAX_CPU).filter(|cpu| allowed.is_set(*cpu)).collect();
                let reactors = list((0..self.count()).collect());
                format!("({})@({})", reactors.join(","), list(cpus).join(","))
            }
            Cores::Pinned(cpus) => {
                // DPDK aborts the process on a CPU that it cannot have.
                let closed = cpus.iter().find(|&&cpu| !can_run_on(cpu));
                sched_setaffinity(None, &allowed)?;
                if let Some(cpu) = closed {
                    let text = format!("CPU {cpu} is not open to this process; choose other cores");
                    return Err(io::Error::other(text));
                }
                // Reactors have the numbers of their CPUs, as in other applications, if they can.
                let fits = cpus.iter().all(|&cpu| cpu < MAX_REACTORS);
                let pair = |(nth, &cpu)| format!("{}@{cpu}", if fits { cpu } else { nth });
                cpus.iter().enumerate().map(pair).collect::<Vec<_>>().join(",")
            }
        };
        Ok(CString::new(map)?)
    }
}

fn can_run_on(cpu: usize) -> bool {
    let mut only = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        only.set(cpu);
    }
    sched_setaffinity(None, &only).is_ok()
}
