//! Runs a workload on the file system and on a model, in step.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use format::BLOCK;
use futures_lite::future;
use runtime::{Errno, MAX_IO};

use crate::client::{Client, Slots};
use crate::model::{Model, Step};
use crate::op::{FileOp, Op, Reply, SLOTS, Text};
use crate::tally::Tally;
use crate::tree::Tree;
use crate::workload::Workload;

/// The only user of one directory. Several can race, and each still knows what it should see.
pub struct Actor {
    pub home: Text,
    pub model: RefCell<Model>,
    /// The operation under way.
    pub step: Cell<Step>,
    /// A change failed with EIO. It may have happened or not, so the workload ends there.
    pub unsure: Cell<bool>,
    pub tally: RefCell<Tally>,
    /// Files stay open when the workload ends, as they do when a machine dies.
    pub slots: Cell<Slots>,
}

/// What all the actors of a run share.
#[derive(Clone)]
pub struct Stage {
    pub client: Client,
    pub actors: Rc<[Actor]>,
    /// The device fails or is damaged, so EIO is a fair answer to anything.
    pub faulty: bool,
    pub verbose: bool,
}

impl Actor {
    pub fn new(home: Text, tree: &Tree) -> Actor {
        let (unsure, tally, slots) = Default::default();
        Actor { home, model: Model::of(tree).into(), step: Cell::new(1), unsure, tally, slots }
    }
}

impl Stage {
    pub async fn act(self, nth: usize, mut workload: Box<dyn Workload>) -> Result<(), String> {
        let (actor, mut slots) = (&self.actors[nth], Slots::default());
        let mut next = || workload.next(&actor.model.borrow());
        while let Some(op) = next().filter(|_| !actor.unsure.get()) {
            self.perform(actor, &mut slots, &op).await?;
            // A caller that never has to wait would otherwise keep the reactor to itself.
            future::yield_now().await;
        }
        if self.faulty && !actor.unsure.get() {
            // Whatever a retry acknowledges must survive like anything else.
            for slot in (0..SLOTS).chain(0..SLOTS) {
                self.perform(actor, &mut slots, &Op::File(slot, FileOp::Sync)).await?;
            }
        }
        actor.slots.set(slots);
        Ok(())
    }

    async fn perform(&self, actor: &Actor, slots: &mut Slots, op: &Op) -> Result<(), String> {
        self.announce(actor, op);
        self.compare(actor, op, self.client.run(slots, op).await)
    }

    pub fn announce(&self, actor: &Actor, op: &Op) {
        let (step, home) = (actor.step.get(), &actor.home);
        if self.verbose {
            eprintln!("{:?} {home:?} step {step}: {op:?}", self.client.reactor.recently());
        }
    }

    /// Ends the actor's step, and checks its answer against the model.
    pub fn compare(
        &self,
        actor: &Actor,
        op: &Op,
        answer: Result<Reply, Errno>,
    ) -> Result<(), String> {
        let (step, home) = (actor.step.get(), &actor.home);
        actor.step.set(step + 1);
        let mut tally = actor.tally.borrow_mut();
        tally.add("operations", 1);
        if let Err(errno) = answer {
            tally.add(format!("answers of {}", std::io::Error::from(errno)), 1);
        }
        match answer {
            Err(Errno::IO) if self.faulty => {
                if op.changes() {
                    let _ = actor.model.borrow_mut().apply(step, op);
                    actor.unsure.set(true);
                }
                return Ok(());
            }
            Err(Errno::NOSPC) if op.takes_space() && self.is_full(op) => {
                if let Op::Open(slot, ..) = op {
                    let _ = actor.model.borrow_mut().apply(step, &Op::Close(*slot));
                }
                return Ok(());
            }
            _ => {}
        }
        let difference = match (answer, actor.model.borrow_mut().apply(step, op)) {
            (Ok(reply), Ok(expected)) if reply == expected => return Ok(()),
            (Err(errno), Err(errors)) if errors.contains(&errno) => return Ok(()),
            (Ok(reply), Ok(expected)) => reply.contrast(&expected),
            (answer, expected) => {
                format!("{:?} instead of {:?}", answer.map(drop), expected.map(drop))
            }
        };
        Err(format!("step {step} in {home:?}, {op:?}, gave {difference}"))
    }

    /// Whether ENOSPC is a fair answer: the files fill the device, or the metadata its region.
    fn is_full(&self, op: &Op) -> bool {
        let space = self.client.fs.status().space;
        let live: u64 = self.actors.iter().map(|a| a.model.borrow().live_bytes(&a.home)).sum();
        let wanted = if let Op::File(_, FileOp::Write(_, data)) = op { data.len } else { 0 };
        // The model of each other actor may lag by the write that it has under way.
        let margin = wanted + 2 * BLOCK + (self.actors.len() - 1) * (MAX_IO + BLOCK);
        live + margin as u64 > space.total_bytes
            || space.metadata_free_bytes < space.metadata_total_bytes / 2
    }
}
