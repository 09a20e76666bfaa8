//! The client processes of one life of the runtime.

use std::path::PathBuf;
use std::process::Command;

use fastrand::Rng;
use testkit::{Process, Sandbox};

use crate::ledger::WRITERS;
use crate::worker::{CALL_FAILED, Role};
use crate::{Options, Plant};

/// The writers, and one that runs queries.
pub const WORKERS: usize = WRITERS + 1;
/// What an operator runs meanwhile, one at a time.
const CHORES: [&str; 6] = [
    "scrub --rate 200M",
    "top -n 2 -d 0.2",
    "checkpoint",
    "grep -c needle /fixed/texts",
    "ls -l / /fixed",
    "status",
];

pub struct Crew<'a> {
    pub options: &'a Options,
    pub ledger: PathBuf,
    pub workers: [Option<Process>; WORKERS],
    pub chore: Option<Process>,
}

impl Crew<'_> {
    /// Starts whichever workers are missing, and insists that the others have not ended.
    pub fn fill(&mut self, sandbox: &Sandbox, rng: &mut Rng) {
        for number in 0..WORKERS {
            if self.workers[number].is_none() {
                self.workers[number] =
                    Some(Process::spawn(&mut self.command(sandbox, number, rng.u64(..))));
            }
            let worker = self.workers[number].as_mut().unwrap();
            assert!(
                worker.is_running(),
                "{:?} worker {number} ended: {}",
                Role::of(number),
                worker.stderr()
            );
        }
        self.chore.take_if(|chore| !chore.is_running()).map(|chore| chore.finish().success());
    }

    fn command(&self, sandbox: &Sandbox, number: usize, seed: u64) -> Command {
        let this = std::env::current_exe().unwrap();
        let mut command = match Role::of(number) {
            Role::Preloaded => {
                let mut run = sandbox.command("run --");
                run.arg(this);
                run
            }
            _ => {
                let mut own = Command::new(this);
                own.current_dir(sandbox.path("")).env("CSDFS_SOCKET", sandbox.socket());
                own
            }
        };
        command
            .args(format!("worker {number} {seed} {}", self.options.rate).split(' '))
            .arg(&self.ledger);
        command.args((self.options.plant == Some(Plant::SkipFsync)).then_some("--skip-fsync"));
        command
    }

    pub fn start_chore(&mut self, sandbox: &Sandbox, rng: &mut Rng) {
        self.chore.get_or_insert_with(|| sandbox.spawn(CHORES[rng.usize(..CHORES.len())]));
    }

    /// Kills a worker, unless it has found a fault, and gives the id that it had.
    pub fn kill(&mut self, number: usize) -> Option<u32> {
        let mut worker = self.workers[number].take()?;
        let id = worker.id();
        worker.signal(rustix::process::Signal::KILL);
        let ended = worker.finish();
        assert!(
            ended.stderr.is_empty(),
            "{:?} worker {number}: {}",
            Role::of(number),
            ended.stderr
        );
        Some(id)
    }

    /// The runtime has gone, so each must notice that, and none may have been told a lie.
    pub fn await_errors(self) {
        self.chore.map(Process::finish);
        for (number, ended) in self.workers.into_iter().flatten().map(Process::finish).enumerate() {
            // `csdfs run` may not have got as far as the worker.
            let failed = ended.status.code() == Some(CALL_FAILED.into())
                || ended.stderr.starts_with("csdfs: ");
            assert!(
                failed && !ended.stderr.contains("Wrong"),
                "{:?} worker {number}: {}: {}",
                Role::of(number),
                ended.status,
                ended.stderr
            );
        }
    }
}
