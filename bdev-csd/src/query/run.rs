//! One query, from step to step.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use bdev::ReadFault;
use protocol::query::{Finding, Part, Progress, Step, Task};

use super::Context;
use super::batch::{Batch, Buffers, Origin};
use super::findings::Findings;
use super::kernel::Kernel;
use super::layouts::Source;
use super::memory::{Claim, Class, Lack};
use super::parts::{self, Resolved};
use super::plan::{BUFFER_BYTES, BUFFERS};
use super::scanner::{Scanned, Scanner};
use super::walk::{Move, Walk};
use super::watch::Watch;
use crate::error::{Error, Result};

/// A step begins nothing new after this long. It yields to other work all the while.
const STEP: Duration = Duration::from_millis(2);
/// The reactor takes its turn back no sooner than this.
const BREATH: Duration = Duration::from_micros(20);
/// How far reads run ahead of the kernel, on a device that does not answer at once.
const AHEAD_BUFFERS: usize = (1 << 20) / BUFFER_BYTES;
const AHEAD_BATCHES: usize = 64;
/// A query keeps its buffers for this long while others wait, and longer if it was slow to start.
const TURN: Duration = Duration::from_millis(40);
/// The memory of a query's own structures and its batches, with the first entries of its watch.
const BASE_BYTES: usize = 40 << 10;
/// The memory for a step's findings, and for the parts that came with it.
const STEP_BYTES: usize = 768 << 10;
/// A kernel that keeps more than this claims it as [`Class::Bulk`].
const BULKY: usize = 64 << 10;

pub struct Run {
    watch: Rc<Watch>,
    walk: Walk,
    /// Oldest first. Only those at the front have begun their reads.
    batches: VecDeque<Batch>,
    scanner: Scanner,
    /// `None` while the query is parked.
    buffers: Option<Buffers>,
    state: Claim,
    bulk: Claim,
    working: Claim,
    /// What the walk lacked when it last stopped.
    walk_lack: Option<Lack>,
    /// When its turn with the buffers is over.
    turn_ends: Duration,
    /// Parking has moved the open file's position back, and the runtime has yet to hear of it.
    rewound: bool,
    /// What went wrong with the first piece of the parts that the runtime sends next.
    fault: Option<ReadFault>,
}

/// Why a step cannot run.
pub enum Unready {
    Lacks(Lack),
    /// The job cannot run at all, for this reason.
    Refused(String),
}

impl From<Lack> for Unready {
    fn from(lack: Lack) -> Unready {
        Unready::Lacks(lack)
    }
}

/// All the memory that a query needs for its next step.
pub struct Demand {
    pub kept: usize,
    pub working: usize,
}

impl Run {
    /// The query has no memory until [`prepare`](Self::prepare).
    pub fn new(context: Context<'_>, kernel: Box<dyn Kernel>) -> Run {
        Run {
            watch: context.watch(),
            walk: Walk::default(),
            batches: VecDeque::new(),
            scanner: Scanner::new(kernel),
            buffers: None,
            state: context.memory.claim(Class::State),
            bulk: context.memory.claim(Class::Bulk),
            working: context.memory.claim(Class::Working),
            walk_lack: None,
            turn_ends: Duration::ZERO,
            rewound: false,
            fault: None,
        }
    }

    pub fn is_parked(&self) -> bool {
        self.buffers.is_none()
    }

    pub fn has_state(&self) -> bool {
        self.state.bytes() > 0
    }

    pub fn has_working_memory(&self) -> bool {
        self.buffers.is_some() || self.working.bytes() > 0
    }

    /// The memory that parking leaves it.
    pub fn kept(&self) -> usize {
        self.state.bytes() + self.bulk.bytes() + self.walk.listed_bytes()
    }

    pub fn demand(&self) -> Demand {
        let [state, bulk, working] = self.needs();
        let listing = self.walk_lack.map_or(0, |lack| lack.bytes);
        Demand {
            kept: state + bulk + self.walk.listed_bytes() + listing,
            working: working + Buffers::BYTES,
        }
    }

    /// The sizes that its claims of state, bulk and working memory must have.
    fn needs(&self) -> [usize; 3] {
        let kernel = self.scanner.kernel.needs();
        let bulk = if kernel.kept > BULKY { kernel.kept } else { 0 };
        let state = BASE_BYTES + self.walk.weight() + kernel.kept - bulk;
        [state, bulk, STEP_BYTES + kernel.working]
    }

    /// Makes its claims as large as they must be. The kernel's caches go if there is no room for them.
    fn reserve(&mut self, context: Context<'_>) -> std::result::Result<(), Lack> {
        let [state, bulk, working] = self.needs();
        context.resize(&mut self.state, state)?;
        context.resize(&mut self.bulk, bulk)?;
        context.resize(&mut self.working, working).or_else(|_| {
            self.scanner.kernel.drop_caches();
            let [.., working] = self.needs();
            context.resize(&mut self.working, working)
        })
    }

    /// Gets the memory for a step, and has the kernel make what it works with.
    pub fn prepare(&mut self, context: Context<'_>) -> std::result::Result<(), Unready> {
        self.reserve(context)?;
        if let Some(Lack { class, bytes }) = self.walk_lack {
            context.resize(&mut context.memory.claim(class), bytes)?;
            self.walk_lack = None;
        }
        if self.buffers.is_some() {
            return Ok(());
        }
        let began = context.now();
        self.buffers = Some(context.buffers()?);
        loop {
            let is_ready = self.scanner.kernel.prepare().map_err(Unready::Refused)?;
            self.reserve(context)?;
            if is_ready {
                break;
            }
        }
        let now = context.now();
        self.turn_ends = now + TURN + 10 * (now - began);
        Ok(())
    }

    /// Whether parking would cost it more than reading a little again.
    pub fn is_costly_to_park(&self) -> bool {
        let is_walking = self.batches.front().is_some_and(|batch| batch.origin == Origin::Walk);
        (is_walking && self.scanner.has_told())
            || self.scanner.kernel.is_midway()
            || self.working.bytes() > 3 * STEP_BYTES
    }

    /// Gives up all working memory.
    pub fn park(&mut self) {
        self.release_buffers();
        let before = self.scanner.unfinished();
        self.scanner.park();
        self.rewound |= self.scanner.unfinished() != before;
        self.working.shrink_to(0);
    }

    /// As [`park`](Self::park), but a kernel that would have to go far back keeps its memory.
    pub fn give_way(&mut self) {
        if !self.scanner.kernel.is_midway() {
            return self.park();
        }
        self.release_buffers();
        self.working.shrink_to(self.scanner.kernel.needs().working);
    }

    /// Drops all that has been read. Gives the buffers, unless the device still has some of them.
    pub fn release_buffers(&mut self) -> Option<Buffers> {
        let is_in_flight = self.batches.iter_mut().any(Batch::is_in_flight);
        // The places that the runtime has named are safe to read only during the step that names them.
        if self.has_runtime_files() {
            self.batches.clear();
            self.scanner.leave_batch();
        }
        self.batches.iter_mut().for_each(Batch::unread);
        self.scanner.note_reread();
        self.buffers.take().filter(|_| !is_in_flight)
    }

    /// Runs a step that has been prepared. If other queries wait, this one may give way at its end.
    pub async fn step(
        &mut self,
        context: Context<'_>,
        step: Step,
        others_wait: bool,
    ) -> Result<Progress> {
        let began = context.now();
        let gives_way = others_wait && began >= self.turn_ends;
        let mut pace = Pace { deadline: began + STEP, walking: false, is_pinned: false, gives_way };
        let mut findings = Findings::default();
        self.watch.add(&step.changed);
        self.walk.learn(step.verdicts);
        let in_turn = match step.task {
            Task::Walk(_) | Task::Resume => !self.has_runtime_files() && !step.last,
            Task::Files { .. } | Task::Abandon => self.batches.is_empty(),
            Task::Drain | Task::Cancel => true,
        };
        if !in_turn {
            return Err(Error::Request("a task of a query is out of turn"));
        }
        let (is_rewound, mut files) = (std::mem::take(&mut self.rewound), 0);
        match step.task {
            Task::Drain | Task::Cancel => {}
            Task::Walk(names) => {
                pace.walking = self.walk.begin(names, &mut findings)?;
                findings.reply.walked = !pace.walking;
            }
            Task::Resume => pace.walking = true,
            Task::Files { horizon, parts } => {
                files = parts.len();
                if !is_rewound {
                    self.load(context, horizon, parts).await?;
                    pace.is_pinned = true;
                }
            }
            Task::Abandon => {
                self.fault = None;
                self.scanner.abandon();
            }
        }
        self.work(context, pace, &mut findings).await;
        let is_mid_walk = !self.has_runtime_files() && self.scanner.has_told();
        if gives_way && !is_mid_walk {
            self.give_way();
            self.rewound = false;
        }

        let (reply, unfinished) = (&mut findings.reply, self.scanner.unfinished());
        reply.drained = self.batches.is_empty();
        reply.resume = unfinished.filter(|_| reply.drained).map(|(.., block)| block);
        let is_all_done = reply.drained
            && unfinished.is_none()
            && reply.referred.is_empty()
            && reply.finished as usize >= files;
        if step.last && is_all_done && self.scanner.kernel.finish(&mut findings) {
            findings.push(Finding::End(self.scanner.effort));
            findings.reply.ended = true;
        }
        Ok(findings.reply)
    }

    /// Whether files that the runtime has described are under way.
    fn has_runtime_files(&self) -> bool {
        match self.batches.front() {
            Some(batch) => batch.origin != Origin::Walk,
            None => self.scanner.unfinished().is_some(),
        }
    }

    /// Reads the front of the parts before the step ends, since the runtime keeps their pieces in place
    /// only until then. It reads nothing if the tree has passed `horizon`.
    async fn load(
        &mut self,
        context: Context<'_>,
        horizon: [u64; 2],
        parts: Vec<Part>,
    ) -> Result<()> {
        let volume = context.volume;
        parts::check(&volume.layout, &parts, self.scanner.unfinished())?;
        let resolved = parts::resolve(volume, horizon, &parts, self.scanner.is_skipping()).await;
        let Some(Resolved { pick, origin }) = resolved else { return Ok(()) };
        let first = pick.layouts.pieces.first().map(|piece| piece.source);
        self.batches.push_back(Batch::new(pick, origin));
        self.read(context).await;
        self.wait(context).await;
        if let (Some(fault), Some(Source::Stored(pointer))) = (self.fault.take(), first) {
            self.batches[0].mend(&volume.media, pointer, fault).await;
        }
        Ok(())
    }

    /// Begins the reads of as many batches as there are buffers for.
    async fn read(&mut self, context: Context<'_>) {
        let buffers = self.buffers.as_mut().expect("the step has been prepared");
        // A batch that has gone may have begun the buffer that the oldest one uses.
        let mut taken = 1;
        for batch in &mut self.batches {
            if !batch.has_begun() {
                if taken + batch.pick.plan.buffers > BUFFERS {
                    return;
                }
                let spent = &mut self.scanner.effort.reading;
                batch.read(&context.volume.media, buffers, spent).await;
            }
            taken += batch.buffers();
        }
    }

    /// Waits for the reads of the oldest batch.
    async fn wait(&mut self, context: Context<'_>) {
        if let Some(batch) = self.batches.front_mut()
            && batch.is_in_flight()
        {
            let began = context.now();
            batch.wait().await;
            self.scanner.effort.reading += context.now() - began;
        }
    }

    fn wants_more(&mut self) -> bool {
        self.batches.back_mut().is_none_or(Batch::is_in_flight)
            && self.batches.len() < AHEAD_BATCHES
            && self.batches.iter().map(Batch::buffers).sum::<usize>() <= AHEAD_BUFFERS
    }

    /// Walks and scans until there is nothing left to do, enough to tell, no time or no memory.
    async fn work(&mut self, context: Context<'_>, mut pace: Pace, findings: &mut Findings) {
        loop {
            self.read(context).await;
            if pace.walking && self.wants_more() {
                match self.walk.advance(context, &self.watch, findings).await {
                    Move::Read(pick) => self.batches.push_back(Batch::new(pick, Origin::Walk)),
                    Move::Passed => {}
                    Move::Asked => return,
                    Move::Lacks(lack) => return self.walk_lack = Some(lack),
                    Move::Ended => (pace.walking, findings.reply.walked) = (false, true),
                }
            } else if self.batches.is_empty() {
                return;
            } else {
                self.wait(context).await;
                if !self.scan(context, pace, findings).await || pace.gives_way {
                    return;
                }
            }
            if findings.is_full() || context.now() > pace.deadline || self.reserve(context).is_err()
            {
                return;
            }
            context.volume.media.reactor.breathe().await;
        }
    }

    /// Scans the oldest batch, or some of it, and says whether that batch has gone.
    async fn scan(&mut self, context: Context<'_>, pace: Pace, findings: &mut Findings) -> bool {
        let media = &context.volume.media;
        let mut began = context.now();
        loop {
            let batch = &mut self.batches[0];
            let scanned = self.scanner.scan(batch, &self.watch, findings);
            let now = context.now();
            self.scanner.effort.computing += now - began;
            began = now;
            match scanned {
                Scanned::Slice => {}
                Scanned::Batch => break,
                Scanned::Fault(pointer, fault)
                    if batch.origin == Origin::Walk || pace.is_pinned =>
                {
                    batch.mend(media, pointer, fault).await;
                    self.scanner.note_reread();
                    began = context.now();
                    self.scanner.effort.reading += began - now;
                }
                // The piece may have moved since the runtime named it, so it has to name it again.
                Scanned::Fault(_, fault) => {
                    self.fault = Some(fault);
                    self.scanner.leave_batch();
                    break;
                }
            }
            if self.reserve(context).is_err() || began > pace.deadline || findings.is_full() {
                return false;
            }
            // Reading the clock costs as much as scanning a small file does.
            if began > media.reactor.recently() + BREATH {
                media.reactor.breathe().await;
                began = context.now();
            }
        }
        self.batches.pop_front();
        true
    }
}

/// How far one step goes.
#[derive(Clone, Copy)]
struct Pace {
    deadline: Duration,
    walking: bool,
    /// The oldest batch came with this step, so the runtime keeps its pieces where they are.
    is_pinned: bool,
    /// The step ends after a batch, where giving up the buffers costs least.
    gives_way: bool,
}
