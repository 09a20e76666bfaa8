//! The queries between their steps: whose step is in turn, and who gets memory when it is short.
//!
//! A query that lacks memory asks again every few milliseconds. Once it has asked for a while it is
//! *overdue*. Then the queries that have had their turn park themselves, and let it go first.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use protocol::query::{Progress, QUERIES, Shortage, Step, Task};

use super::Context;
use super::memory::{Claim, Class, Lack};
use super::run::Run;
use crate::error::{Error, Result};

/// A query counts as paused after this long without a step. The runtime asks again sooner than this.
const PAUSED: Duration = Duration::from_millis(40);
/// One that would lose work by being parked is left alone for this long.
const LONG_PAUSED: Duration = Duration::from_millis(250);
const OVERDUE: Duration = Duration::from_millis(100);
/// A query that has waited this long gives up even the line that it is in the middle of.
const STUCK: Duration = Duration::from_secs(2);
/// A query is refused once it has waited this long for memory that only idle queries could free.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Slots {
    slots: RefCell<Vec<Slot>>,
    /// When an overdue query last asked for memory that parking others would give it.
    overdue_at: Cell<Option<Duration>>,
}

#[derive(Default)]
struct Slot {
    serial: u64,
    /// The number of the step that is in turn. There is none while one runs, and after the end.
    next: Option<u64>,
    is_running: bool,
    /// `None` while a step runs, and until the query has had memory for its state.
    run: Option<Box<Run>>,
    /// The number and the reply of the last step, for as long as there is memory for them.
    last: Option<(u64, Rc<Progress>, Claim)>,
    stepped_at: Duration,
    waiting_since: Option<Duration>,
    /// When a step last had its memory, and what the query then kept for good.
    worked: (Duration, usize),
}

pub enum Admitted {
    Turn(Turn),
    Answer(Rc<Progress>),
}

/// A query that has been taken out of its slot for a step.
pub struct Turn {
    slot: usize,
    serial: u64,
    number: u64,
    pub run: Option<Box<Run>>,
    /// Since when its steps have lacked memory.
    pub waiting_since: Option<Duration>,
}

impl Slots {
    /// Decides what a step's numbers call for.
    pub fn admit(&self, step: &Step) -> Result<Admitted> {
        let Step { serial, number, .. } = *step;
        let (mut slots, position) = (self.slots.borrow_mut(), usize::from(step.slot));
        slots.resize_with(QUERIES, Slot::default);
        let slot = slots.get_mut(position).ok_or(Error::Request("no such slot"))?;
        if step.task == Task::Cancel {
            if serial >= slot.serial {
                *slot = Slot { serial, ..Slot::default() };
            }
            return Ok(Admitted::Answer(Rc::new(Progress { ended: true, ..Progress::default() })));
        }
        if serial > slot.serial && number == 0 {
            *slot = Slot { serial, next: Some(0), ..Slot::default() };
        }
        match &slot.last {
            Some((last, reply, _)) if (serial, number) == (slot.serial, *last) => {
                Ok(Admitted::Answer(reply.clone()))
            }
            _ if (serial, Some(number)) == (slot.serial, slot.next) => {
                slot.next = None;
                slot.is_running = true;
                slot.last = None;
                let (run, waiting_since) = (slot.run.take(), slot.waiting_since);
                Ok(Admitted::Turn(Turn { slot: position, serial, number, run, waiting_since }))
            }
            _ => Err(Error::Request("a step of a query is out of turn")),
        }
    }

    /// Puts a query back after a step, unless it has ended or has been cancelled meanwhile.
    pub fn finish(
        &self,
        context: Context<'_>,
        mut turn: Turn,
        progress: Result<Progress>,
    ) -> Result<Rc<Progress>> {
        let (progress, now) = (progress.map(Rc::new), context.now());
        let goes_on = progress.as_ref().is_ok_and(|progress| !progress.ended);
        if !goes_on && let Some(mut run) = turn.run.take() {
            context.queries.spare.set(run.release_buffers());
        }
        let slot = &mut self.slots.borrow_mut()[turn.slot];
        if slot.serial != turn.serial || !slot.is_running {
            return progress;
        }
        slot.is_running = false;
        slot.next = goes_on.then_some(turn.number + 1);
        (slot.stepped_at, slot.waiting_since) = (now, turn.waiting_since);
        if turn.waiting_since.is_none() {
            slot.worked = (now, turn.run.as_deref().map_or(0, Run::kept));
        }
        slot.run = turn.run;
        let (progress, mut claim) = (progress?, context.memory.claim(Class::Working));
        if claim.resize(progress.weight()).is_ok() {
            slot.last = Some((turn.number, progress.clone(), claim));
        }
        Ok(progress)
    }

    /// Whether an overdue query is waiting.
    pub fn is_contended(&self, now: Duration) -> bool {
        self.overdue_at.get().is_some_and(|asked| now < asked + PAUSED)
    }

    /// Whether a parked query has to leave the free memory to one that has waited longer.
    pub fn must_defer(&self, waiting_since: Option<Duration>, now: Duration) -> bool {
        self.is_contended(now) && waiting_since.is_none_or(|since| now < since + OVERDUE)
    }

    /// Parks a query that has met `lack`, or has had to defer, and says whether waiting can help.
    pub fn turn_away(&self, context: Context<'_>, turn: &mut Turn, lack: Option<Lack>) -> Shortage {
        let (memory, now) = (context.memory, context.now());
        let waited = now - *turn.waiting_since.get_or_insert(now);
        let Some(run) = &mut turn.run else { return Shortage::Passing };
        let demand = run.demand();
        if waited < STUCK {
            run.give_way()
        } else {
            run.park()
        }
        let own = run.kept();
        turn.run.take_if(|run| !run.has_state());
        let Some(lack) = lack else { return Shortage::Passing };

        // Says whether the query would fit beside `others` bytes that stay kept, in `room` in all.
        let fits = |others: usize, room: usize| {
            let kept = others + demand.kept;
            kept <= memory.ceiling(lack.class) && kept + demand.working <= room
        };
        let others = memory.kept().saturating_sub(own);
        let room = memory.kept() + memory.within_reach(Class::Working);
        if waited >= OVERDUE && fits(others, room) {
            self.overdue_at.set(Some(now));
        }
        let slots = self.slots.borrow();
        let busy = slots.iter().filter(|slot| now < slot.worked.0 + PATIENCE);
        let idle = others.saturating_sub(busy.map(|slot| slot.worked.1).sum());
        let is_hopeless =
            !fits(0, memory.ceiling(Class::Working)) || (waited >= PATIENCE && !fits(idle, room));
        if is_hopeless { Shortage::Lasting } else { Shortage::Passing }
    }

    /// Takes working memory from one paused query, and says whether there was one with any.
    pub fn reclaim(&self, now: Duration) -> bool {
        let mut slots = self.slots.borrow_mut();
        let paused = slots.iter_mut().filter_map(|slot| {
            let run = slot.run.as_deref().filter(|run| run.has_working_memory());
            let is_costly = run.is_some_and(Run::is_costly_to_park);
            let due = slot.stepped_at + if is_costly { LONG_PAUSED } else { PAUSED };
            (due <= now && (run.is_some() || slot.last.is_some())).then_some((is_costly, slot))
        });
        let victim = paused.min_by_key(|(is_costly, slot)| (*is_costly, slot.stepped_at));
        let Some((_, slot)) = victim else { return false };
        slot.last = None;
        slot.run.iter_mut().for_each(|run| run.park());
        true
    }

    /// Drops the replies that were kept for repeated steps.
    pub fn forget_replies(&self) {
        self.slots.borrow_mut().iter_mut().for_each(|slot| slot.last = None);
    }
}
