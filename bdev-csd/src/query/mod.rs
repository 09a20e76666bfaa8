//! Queries: the drive walks directories, reads files and runs a kernel over them, a step at a time.
//!
//! A walk holds no lock and no pin. It reads each file whole, and scans it only if no commit has
//! touched it since the query began. Any other file is referred to the runtime, which pins a version
//! and describes it in [`parts`].
//!
//! A query claims its [`memory`] before it works. When memory is short, the drive *parks* queries
//! that nobody is reading: it drops their buffers and compiled patterns, and they read and compile
//! again later. A step never waits for memory. It does nothing and says so, and the runtime sends
//! it again, so no waiting query holds up a checkpoint or another query.

mod batch;
mod findings;
mod index;
mod kernel;
mod layouts;
mod memory;
mod parts;
mod plan;
mod run;
mod scanner;
mod slots;
#[cfg(test)]
mod tests;
mod walk;
mod watch;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use format::Ino;
use protocol::query::{Finding, Progress, Step};
use reactor::Handle;

use crate::error::Result;
use crate::volume::{CommitObserver, Volume};
use batch::Buffers;
use index::Index;
pub use memory::Memory;
use memory::{Claim, Class, Lack};
use run::{Run, Unready};
use slots::{Admitted, Slots, Turn};
use watch::Watch;

/// After this long without a step, the drive gives its spare memory to the system.
const TIDY_AFTER: Duration = Duration::from_millis(250);
/// After this long without a step, it drops its cached listings too.
const FORGET_AFTER: Duration = Duration::from_secs(30);

/// The queries on one volume, and what they share.
pub struct Queries {
    volume: Rc<Volume>,
    index: Index,
    slots: Slots,
    watches: RefCell<Vec<Weak<Watch>>>,
    /// The buffers of the query that ended last, kept for the next.
    spare: Cell<Option<Buffers>>,
    /// The steps that have ended. The task that tidies up tells by this whether queries are idle.
    steps: Cell<u64>,
    is_tidying: Cell<bool>,
}

/// What a step runs on.
#[derive(Clone, Copy)]
struct Context<'a> {
    volume: &'a Volume,
    queries: &'a Queries,
    memory: &'a Memory,
}

impl Queries {
    /// `index_bytes` is the most memory for cached listings.
    pub fn new(volume: Rc<Volume>, index_bytes: usize) -> Rc<Queries> {
        Rc::new_cyclic(|queries: &Weak<Queries>| {
            volume.observe(queries.clone());
            Queries {
                volume,
                index: Index::new(index_bytes),
                slots: Slots::default(),
                watches: RefCell::default(),
                spare: Cell::default(),
                steps: Cell::new(0),
                is_tidying: Cell::new(false),
            }
        })
    }
}

impl CommitObserver for Queries {
    fn committed(&self, mut touched: Vec<Ino>) {
        let mut watches = self.watches.borrow_mut();
        watches.retain(|watch| watch.strong_count() > 0);
        if watches.is_empty() && self.index.is_empty() {
            return;
        }
        touched.sort();
        touched.dedup();
        self.index.forget(&touched);
        watches.iter().filter_map(Weak::upgrade).for_each(|watch| watch.add(&touched));
    }
}

impl Context<'_> {
    fn now(self) -> Duration {
        self.volume.media.reactor.now()
    }

    /// Resizes `claim`, and takes memory back from caches and paused queries if it has to.
    fn resize(self, claim: &mut Claim, bytes: usize) -> std::result::Result<(), Lack> {
        let Queries { index, slots, spare, .. } = self.queries;
        loop {
            let Err(lack) = claim.resize(bytes) else { return Ok(()) };
            let reclaimed = lack.bytes <= self.memory.within_reach(lack.class)
                && (spare.take().is_some() || slots.reclaim(self.now()) || index.evict());
            if !reclaimed {
                return Err(lack);
            }
        }
    }

    /// Transfer buffers for a query that is about to work.
    fn buffers(self) -> std::result::Result<Buffers, Lack> {
        if let Some(spare) = self.queries.spare.take() {
            return Ok(spare);
        }
        let mut claim = self.memory.claim(Class::Working);
        self.resize(&mut claim, Buffers::BYTES)?;
        // A host whose transfer memory has run out gets some back when other queries end.
        let lack = Lack { class: Class::Working, bytes: Buffers::BYTES };
        Buffers::new(&self.volume.media, claim).map_err(|_| lack)
    }

    /// Starts to watch the commits for a new query.
    fn watch(self) -> Rc<Watch> {
        let next_ino = self.volume.superblock().next_ino;
        let watch = Rc::new(Watch::new(next_ino, self.memory.claim(Class::Optional)));
        let mut watches = self.queries.watches.borrow_mut();
        watches.retain(|watch| watch.strong_count() > 0);
        watches.push(Rc::downgrade(&watch));
        watch
    }
}

/// Runs a step. One that fails ends its query.
pub async fn step(queries: &Rc<Queries>, memory: &Memory, step: Step) -> Result<Rc<Progress>> {
    let context = Context { volume: &queries.volume, queries, memory };
    let reply = match queries.slots.admit(&step)? {
        Admitted::Answer(reply) => Ok(reply),
        Admitted::Turn(mut turn) => {
            let progress = take_turn(context, &mut turn, step).await;
            queries.slots.finish(context, turn, progress)
        }
    };
    queries.steps.update(|steps| steps + 1);
    if !queries.is_tidying.replace(true) {
        let reactor = &queries.volume.media.reactor;
        reactor.spawn(tidy(reactor.clone(), Rc::downgrade(queries), memory.clone()));
    }
    reply
}

async fn take_turn(context: Context<'_>, turn: &mut Turn, step: Step) -> Result<Progress> {
    let (slots, began) = (&context.queries.slots, context.now());
    let run = match &mut turn.run {
        Some(run) => run,
        None => match kernel::for_job(&step.job) {
            Ok(kernel) => turn.run.insert(Box::new(Run::new(context, kernel))),
            Err(reason) => return Ok(refusal(&reason)),
        },
    };
    let lack = if run.is_parked() && slots.must_defer(turn.waiting_since, began) {
        None
    } else {
        match run.prepare(context) {
            Ok(()) => {
                turn.waiting_since = None;
                return run.step(context, step, slots.is_contended(began)).await;
            }
            Err(Unready::Refused(reason)) => return Ok(refusal(&reason)),
            Err(Unready::Lacks(lack)) => Some(lack),
        }
    };
    let shortage = slots.turn_away(context, turn, lack);
    Ok(Progress { shortage: Some(shortage), ..Progress::default() })
}

fn refusal(reason: &str) -> Progress {
    let mut refusal = Progress { ended: true, ..Progress::default() };
    Finding::Refused(reason).encode(&mut refusal.findings);
    refusal
}

/// Gives memory back once queries have fallen idle.
async fn tidy(reactor: Handle, queries: Weak<Queries>, memory: Memory) {
    let steps = || queries.upgrade().map(|queries| queries.steps.get());
    let mut seen = steps();
    loop {
        reactor.sleep(TIDY_AFTER).await;
        if std::mem::replace(&mut seen, steps()) == seen {
            break;
        }
    }
    if let Some(queries) = queries.upgrade() {
        queries.is_tidying.set(false);
        queries.spare.take();
        queries.slots.forget_replies();
    }
    memory.trim();
    reactor.sleep(FORGET_AFTER).await;
    if let Some(queries) = queries.upgrade().filter(|_| steps() == seen) {
        while queries.index.evict() {}
        memory.trim();
    }
}
