//! Keeping clients and the runtime off each other's CPU.

use std::thread;

use anyhow::{Result, anyhow};
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// A set of CPUs, in order, never empty.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Cpus(Vec<usize>);

impl Cpus {
    /// The CPUs that the calling thread may use.
    pub fn allowed() -> Result<Cpus> {
        let set = sched_getaffinity(None)?;
        Ok(Cpus((0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect()))
    }

    /// The CPU to pin a runtime to, if that leaves any for clients.
    pub fn for_runtime(&self) -> Option<usize> {
        self.0[1..].last().copied()
    }

    /// The CPU to pin a drive to: not the runtime's, if there are two.
    pub fn for_drive(&self) -> usize {
        self.0[self.0.len().saturating_sub(2)]
    }

    /// The CPUs that process `pid` may not use, or all if there are none.
    pub fn away_from(self, pid: i32) -> Cpus {
        let Ok(taken) = sched_getaffinity(Pid::from_raw(pid.max(0))) else { return self };
        let free: Vec<_> = self.0.iter().copied().filter(|&cpu| !taken.is_set(cpu)).collect();
        if free.is_empty() { self } else { Cpus(free) }
    }

    pub fn first(&self) -> Cpus {
        Cpus(vec![self.0[0]])
    }

    pub fn list(&self) -> String {
        self.0.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Runs `work` on every item at once, each on a thread of its own, on these CPUs.
    pub fn each<I: Send, T: Send>(
        &self,
        items: impl IntoIterator<Item = I>,
        work: impl Fn(I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let mut set = CpuSet::new();
        self.0.iter().for_each(|&cpu| set.set(cpu));
        let pinned =
            |item| sched_setaffinity(None, &set).map_err(Into::into).and_then(|()| work(item));
        thread::scope(|scope| {
            let threads: Vec<_> =
                items.into_iter().map(|item| scope.spawn(|| pinned(item))).collect();
            let joined = threads.into_iter().map(|thread| thread.join());
            joined
                .map(|result| result.map_err(|_| anyhow!("a thread of the workload panicked"))?)
                .collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_runs_on_the_chosen_cpus_and_the_caller_keeps_its_own() {
        let all = Cpus::allowed().unwrap();
        let seen = all.first().each(0..2, |_| Cpus::allowed()).unwrap();
        assert_eq!(seen, [all.first(), all.first()]);
        assert_eq!(Cpus::allowed().unwrap(), all);
        assert_eq!(all.first().for_runtime(), None);
    }
}
