//! Sending one query's steps to the drive, and keeping what they find until the client takes it.

use std::rc::Rc;

use format::{FileBlock, Ino};
use protocol::command::Request;
use protocol::query::{Access, Finding, Problem, Progress, Shortage, Step, Task};
use rustix::io::Errno;

use super::memory;
use crate::tasks::engine::Engine;
use crate::tasks::engine::query_slots::{QuerySlot, Turn};
use crate::tasks::engine::stores::Stores;
use crate::tasks::fetch::unreadable;

/// A slot in the drive. Dropping it ends the query there.
pub struct Steps {
    engine: Rc<Engine>,
    slot: QuerySlot,
    number: u64,
    /// These go with the next step.
    job: Vec<u8>,
    pub changed: Vec<Ino>,
    pub verdicts: Vec<(Access, bool)>,
    /// The findings, of which the client has had the first `taken` bytes.
    findings: Vec<u8>,
    taken: usize,
    /// As the last step said.
    pub drained: bool,
    pub resume: Option<FileBlock>,
    pub ended: bool,
}

/// What became of a step.
pub enum Sent {
    Run(Progress),
    /// The drive had no memory for this task, and has done nothing.
    Returned(Task),
}

impl Steps {
    pub fn new(engine: Rc<Engine>, uid: u32, job: Vec<u8>) -> Result<Steps, Errno> {
        let slot = engine.stores().query_slots.take(uid)?;
        Ok(Steps {
            engine,
            slot,
            number: 0,
            job,
            changed: Vec::new(),
            verdicts: Vec::new(),
            findings: Vec::new(),
            taken: 0,
            drained: true,
            resume: None,
            ended: false,
        })
    }

    pub fn has_begun(&self) -> bool {
        self.number > 0
    }

    /// The memory that it holds.
    pub fn weight(&self) -> usize {
        self.carried() + self.findings.capacity()
    }

    /// The memory of what goes with the next step.
    pub fn carried(&self) -> usize {
        self.job.len() + size_of_val(&self.changed[..]) + size_of_val(&self.verdicts[..])
    }

    /// Waits until another step may be under way.
    pub async fn turn(&self) -> Turn {
        let (turns, budget) = {
            let Stores { query_slots, config, .. } = &mut *self.engine.stores();
            (query_slots.turns(config.query_memory.used()), config.query_memory.clone())
        };
        turns.take(&budget).await
    }

    pub async fn send(&mut self, task: Task, last: bool) -> Result<Sent, Errno> {
        let QuerySlot { slot, serial } = self.slot;
        let (job, changed) = (std::mem::take(&mut self.job), std::mem::take(&mut self.changed));
        let (number, verdicts) = (self.number, std::mem::take(&mut self.verdicts));
        self.number += 1;
        let step = Step { slot, serial, number, job, changed, verdicts, task, last };
        let request = Request::Query(Box::new(step));
        let mut progress: Progress = self.engine.drive.call(&request).await.map_err(unreadable)?;
        match (progress.shortage, request) {
            (None, _) => {}
            (Some(Shortage::Passing), Request::Query(step)) => {
                self.job = step.job;
                self.changed = step.changed;
                self.verdicts = step.verdicts;
                return Ok(Sent::Returned(step.task));
            }
            (Some(_), _) => return Err(Errno::NOMEM),
        }
        self.findings.reserve_exact(progress.findings.len());
        self.findings.append(&mut progress.findings);
        self.drained = progress.drained;
        self.resume = progress.resume;
        self.ended = progress.ended;
        Ok(Sent::Run(progress))
    }

    pub fn leave_out(&mut self, path: &[u8], problem: Problem) {
        Finding::File(path).encode(&mut self.findings);
        Finding::Problem(problem).encode(&mut self.findings);
    }

    /// The bytes of findings that the client has not had.
    pub fn waiting(&self) -> usize {
        self.findings.len() - self.taken
    }

    pub fn take(&mut self, most: usize) -> Vec<u8> {
        if self.taken == 0 && self.findings.len() <= most {
            return std::mem::take(&mut self.findings);
        }
        let front = self.findings[self.taken..][..self.waiting().min(most)].to_vec();
        self.taken += front.len();
        if self.waiting() <= most {
            self.findings = self.findings.split_off(std::mem::take(&mut self.taken));
        }
        front
    }
}

impl Drop for Steps {
    fn drop(&mut self) {
        self.engine.stores().query_slots.leave(self.slot);
        memory::trim_when_idle(&self.engine);
        if self.has_begun() && !self.ended {
            let (engine, QuerySlot { slot, serial }) = (self.engine.clone(), self.slot);
            let cancel = Step { slot, serial, task: Task::Cancel, ..Step::default() };
            self.engine.reactor.spawn(async move {
                // If this is lost, the slot's next query ends this one.
                let _ = engine.drive.call::<Progress>(&Request::Query(Box::new(cancel))).await;
            });
        }
    }
}
