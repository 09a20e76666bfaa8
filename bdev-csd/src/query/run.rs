//! One query, from step to step.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use format::FileBlock;
use format::query::{Finding, Part, Progress, Step, Task};

use super::batch::{Batch, Cutter, Origin};
use super::findings::Findings;
use super::kernel::Kernel;
use super::parts::{self, Resolved, Unfinished};
use super::scanner::Scanner;
use super::walk::{Move, Pick, Walk};
use super::watch::Watch;
use crate::error::{Error, Result};
use crate::volume::Volume;

/// A step begins nothing new after this long. It yields to other work all the while.
const STEP: Duration = Duration::from_millis(2);
/// The reactor takes its turn back no sooner than this.
const BREATH: Duration = Duration::from_micros(20);
/// How far reads run ahead of the kernel, on a device that does not answer at once.
const AHEAD_BYTES: usize = 1 << 20;
const AHEAD_BATCHES: usize = 64;

pub struct Run {
    watch: Rc<Watch>,
    walk: Walk,
    /// Oldest first.
    batches: VecDeque<Batch>,
    cutter: Cutter,
    scanner: Scanner,
    unfinished: Unfinished,
}

impl Run {
    pub fn new(kernel: Box<dyn Kernel>, watch: Rc<Watch>) -> Run {
        let (walk, batches, cutter, unfinished) = Default::default();
        Run { watch, walk, batches, cutter, scanner: Scanner::new(kernel), unfinished }
    }

    pub async fn step(&mut self, volume: &Volume, step: Step) -> Result<Progress> {
        let deadline = volume.media.reactor.now() + STEP;
        let mut findings = Findings::default();
        self.watch.add(&step.changed);
        self.walk.learn(step.verdicts);
        let in_turn = match step.task {
            Task::Walk(_) | Task::Resume => self.unfinished.is_none() && !step.last,
            Task::Files { .. } | Task::Abandon => self.batches.is_empty(),
            Task::Drain | Task::Cancel => true,
        };
        if !in_turn {
            return Err(Error::Request("a task of a query is out of turn"));
        }
        let (mut walking, mut last) = (false, step.last);
        match step.task {
            Task::Drain | Task::Cancel => {}
            Task::Walk(names) => {
                walking = self.walk.begin(names, &mut findings)?;
                findings.reply.walked = !walking;
            }
            Task::Resume => walking = true,
            Task::Files { horizon, parts } => {
                findings.reply.reached = self.load(volume, horizon, &parts).await?;
                last &= findings.reply.reached.is_some();
            }
            Task::Abandon => {
                self.unfinished = None;
                self.scanner.abandon();
            }
        }
        self.work(volume, walking, deadline, &mut findings).await?;

        findings.reply.drained = self.batches.is_empty();
        let is_all_done = self.unfinished.is_none() && findings.reply.referred.is_empty();
        if last
            && findings.reply.drained
            && is_all_done
            && self.scanner.kernel.finish(&mut findings)
        {
            findings.push(Finding::End(self.scanner.effort));
            findings.reply.ended = true;
        }
        Ok(findings.reply)
    }

    /// Reads all of the parts before the step ends, since the runtime vouches for their pieces only
    /// until then.
    async fn load(
        &mut self,
        volume: &Volume,
        horizon: [u64; 2],
        parts: &[Part],
    ) -> Result<Option<FileBlock>> {
        parts::check(&volume.layout, parts, self.unfinished)?;
        let resolved = parts::resolve(volume, horizon, parts, self.scanner.is_skipping()).await;
        let Some(Resolved { pick, origin, reached }) = resolved else { return Ok(None) };
        let unfinished = parts.last().filter(|last| reached < FileBlock::past(last.len));
        self.unfinished = unfinished.map(|last| (last.ino, last.len, reached));
        self.read(volume, pick, origin).await?;
        self.wait(volume).await;
        Ok(Some(reached))
    }

    async fn read(&mut self, volume: &Volume, pick: Pick, origin: Origin) -> Result<()> {
        let buffers = (volume.queries.buffers(volume)?, &mut self.cutter);
        let spent = &mut self.scanner.effort.reading;
        self.batches.push_back(Batch::read(&volume.media, buffers, pick, origin, spent).await);
        Ok(())
    }

    /// Waits for the reads of the oldest batch.
    async fn wait(&mut self, volume: &Volume) {
        if let Some(batch) = self.batches.front_mut()
            && !batch.is_read()
        {
            let began = volume.media.reactor.now();
            batch.wait().await;
            self.scanner.effort.reading += volume.media.reactor.now() - began;
        }
    }

    fn wants_more(&mut self) -> bool {
        self.batches.back_mut().is_none_or(|newest| !newest.is_read())
            && self.batches.len() < AHEAD_BATCHES
            && self.batches.iter().map(|batch| batch.bytes).sum::<usize>() < AHEAD_BYTES
    }

    /// Walks and scans until there is nothing left to do, enough to tell, or no time.
    async fn work(
        &mut self,
        volume: &Volume,
        mut walking: bool,
        deadline: Duration,
        findings: &mut Findings,
    ) -> Result<()> {
        let reactor = &volume.media.reactor;
        loop {
            if walking && self.wants_more() {
                match self.walk.advance(volume, &self.watch, findings).await {
                    Move::Read(pick) => self.read(volume, pick, Origin::Walk).await?,
                    Move::Passed => {}
                    Move::Asked => return Ok(()),
                    Move::Ended => (walking, findings.reply.walked) = (false, true),
                }
            } else if self.batches.is_empty() {
                return Ok(());
            } else {
                self.wait(volume).await;
                self.scan(volume, deadline, findings).await;
            }
            if findings.is_full() || reactor.now() > deadline {
                return Ok(());
            }
            reactor.breathe().await;
        }
    }

    /// Scans the oldest batch, or some of it.
    async fn scan(&mut self, volume: &Volume, deadline: Duration, findings: &mut Findings) {
        let (reactor, batch) = (&volume.media.reactor, &self.batches[0]);
        let mut began = reactor.now();
        loop {
            let done = self.scanner.scan(batch, &self.watch, findings);
            let now = reactor.now();
            self.scanner.effort.computing += now - began;
            if done {
                return drop(self.batches.pop_front());
            }
            if now > deadline || findings.is_full() {
                return;
            }
            began = now;
            // Reading the clock costs as much as scanning a small file does.
            if now > reactor.recently() + BREATH {
                reactor.breathe().await;
                began = reactor.now();
            }
        }
    }
}
