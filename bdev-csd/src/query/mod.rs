//! Queries: the drive walks directories, reads files and runs a kernel over them, a step at a time.
//!
//! A walk holds no lock and no pin. It reads each file whole, and scans it only if no commit has
//! touched it since the query began. Any other file is referred to the runtime, which pins a version
//! and describes it in [`parts`].

mod batch;
mod findings;
mod index;
mod kernel;
mod layouts;
mod parts;
mod plan;
mod run;
mod scanner;
#[cfg(test)]
mod tests;
mod walk;
mod watch;

use std::cell::{OnceCell, RefCell};
use std::rc::{Rc, Weak};

use bdev::Pool;
use format::Ino;
use format::query::{Finding, Progress, QUERIES, Step, Task};

use crate::error::{Error, Result};
use crate::volume::Volume;
use index::Index;
use run::Run;
use watch::Watch;

/// The queries on one volume, and what they share.
pub struct Queries {
    index: Index,
    slots: RefCell<Vec<Slot>>,
    watches: RefCell<Vec<Weak<Watch>>>,
    buffers: OnceCell<Pool>,
}

#[derive(Default)]
struct Slot {
    serial: u64,
    /// `None` while a step runs, and after the end.
    run: Option<Box<Run>>,
    /// The number and the reply of the last step, unless another has begun.
    last: Option<(u64, Rc<Progress>)>,
    cancelled: bool,
}

impl Queries {
    pub fn new(index_bytes: usize) -> Queries {
        let (slots, watches, buffers) = Default::default();
        Queries { index: Index::new(index_bytes), slots, watches, buffers }
    }

    /// A commit has changed the items of these inodes.
    pub fn committed(&self, mut touched: Vec<Ino>) {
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

    fn watch(&self, next_ino: Ino) -> Rc<Watch> {
        let (watch, mut watches) = (Rc::new(Watch::new(next_ino)), self.watches.borrow_mut());
        watches.retain(|watch| watch.strong_count() > 0);
        watches.push(Rc::downgrade(&watch));
        watch
    }

    fn buffers(&self, volume: &Volume) -> Result<&Pool> {
        if let Some(pool) = self.buffers.get() {
            return Ok(pool);
        }
        let pool = Pool::new(volume.media.device.clone(), plan::BUFFER_BYTES, 4)?;
        Ok(self.buffers.get_or_init(|| pool))
    }

    /// Decides what a step's numbers call for.
    fn admit(&self, step: &Step) -> Result<Admitted> {
        let mut slots = self.slots.borrow_mut();
        slots.resize_with(QUERIES, Slot::default);
        let slot = slots.get_mut(usize::from(step.slot)).ok_or(Error::Request("no such slot"))?;
        if step.task == Task::Cancel {
            if step.serial >= slot.serial {
                *slot = Slot { serial: step.serial, cancelled: true, ..Slot::default() };
            }
            return Ok(Admitted::Answer(Rc::new(Progress { ended: true, ..Progress::default() })));
        }
        if step.serial > slot.serial && step.number == 0 {
            *slot = Slot { serial: step.serial, ..Slot::default() };
            return Ok(Admitted::Begin);
        }
        match slot.last.as_ref().filter(|_| step.serial == slot.serial) {
            Some((number, reply)) if *number == step.number => Ok(Admitted::Answer(reply.clone())),
            Some((number, _)) if number + 1 == step.number => {
                let run = slot.run.take().ok_or(Error::Request("the query has ended"))?;
                slot.last = None;
                Ok(Admitted::Continue(run))
            }
            _ => Err(Error::Request("a step of a query is out of turn")),
        }
    }
}

enum Admitted {
    Begin,
    Continue(Box<Run>),
    Answer(Rc<Progress>),
}

/// Runs a step. One that fails ends its query.
pub async fn step(volume: &Volume, step: Step) -> Result<Rc<Progress>> {
    let (queries, Step { slot, serial, number, .. }) = (&volume.queries, &step);
    let (slot, serial, number) = (usize::from(*slot), *serial, *number);
    let run = match queries.admit(&step)? {
        Admitted::Answer(reply) => return Ok(reply),
        Admitted::Continue(run) => Ok(run),
        Admitted::Begin => kernel::for_job(&step.job)
            .map(|kernel| Box::new(Run::new(kernel, queries.watch(volume.superblock().next_ino)))),
    };
    let (progress, run) = match run {
        Ok(mut run) => (run.step(volume, step).await?, Some(run)),
        Err(reason) => {
            let mut refusal = Progress { ended: true, ..Progress::default() };
            Finding::Refused(&reason).encode(&mut refusal.findings);
            (refusal, None)
        }
    };
    let (progress, slot) = (Rc::new(progress), &mut queries.slots.borrow_mut()[slot]);
    if slot.serial == serial && !slot.cancelled {
        slot.run = run.filter(|_| !progress.ended);
        slot.last = Some((number, progress.clone()));
    }
    Ok(progress)
}
