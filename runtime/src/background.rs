//! The background tasks. Each sleeps until the state says that it is due.

use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use rustix::io::Errno;

use crate::cache::evict;
use crate::data::stream;
use crate::engine::Engine;
use crate::log::journal;
use crate::namespace::orphans;
use crate::reclaim::{self, checkpoint, gc};
use crate::state::{Health, State};

/// How long the file system goes without a change before it tidies up.
const IDLE: Duration = Duration::from_secs(5);

type Round<'a> = Pin<Box<dyn Future<Output = Result<(), Errno>> + 'a>>;

pub struct Task {
    pub is_due: fn(&State) -> bool,
    /// Does one round of the work. It fails only once the file system has halted.
    round: fn(&Engine) -> Round<'_>,
    /// Reads go on after a failure, and they need this task.
    outlasts_failure: bool,
}

impl Task {
    const fn new(is_due: fn(&State) -> bool, round: fn(&Engine) -> Round<'_>) -> Task {
        Task { is_due, round, outlasts_failure: false }
    }

    pub fn has_ended(&self, state: &State) -> bool {
        state.health == Health::Stopped || (state.is_halted() && !self.outlasts_failure)
    }
}

/// [`Engine`] cannot ask [`TASKS`] for its length: in a release build, that is a cycle of constants.
pub const TASK_COUNT: usize = 7;

pub const TASKS: [Task; TASK_COUNT] = [
    Task::new(stream::is_due, |engine| Box::pin(stream::write_queued(engine))),
    Task::new(journal::is_due, |engine| Box::pin(journal::round(engine))),
    Task::new(checkpoint::is_due, |engine| Box::pin(checkpoint::step(engine))),
    Task::new(gc::is_due, |engine| Box::pin(gc::make_room(engine))),
    Task {
        outlasts_failure: true,
        ..Task::new(evict::is_due, |engine| Box::pin(evict::sweep(engine)))
    },
    Task::new(orphans::is_due, |engine| Box::pin(orphans::reap(engine))),
    Task::new(|state| state.changes.is_active(), |engine| Box::pin(keep_time(engine))),
];

pub fn spawn(engine: &Rc<Engine>) {
    engine.reactor.add_poller(Rc::downgrade(engine) as _);
    for (index, task) in TASKS.iter().enumerate() {
        let engine = engine.clone();
        engine.reactor.clone().spawn(async move {
            loop {
                engine.wake[index]
                    .until(|| {
                        let state = engine.state();
                        (task.is_due)(&state) || task.has_ended(&state)
                    })
                    .await;
                if task.has_ended(&engine.state()) {
                    return;
                }
                if (task.round)(&engine).await.is_err() && !task.outlasts_failure {
                    return;
                }
                engine.progressed();
                futures_lite::future::yield_now().await;
            }
        });
    }
}

/// Runs the journal at its interval while changes come, and tidies up once they have stopped. After
/// that no timer is left, and the runtime sleeps until a client wakes it.
async fn keep_time(engine: &Engine) -> Result<(), Errno> {
    let interval = engine.state().config.journal_interval;
    let mut last_change = engine.reactor.now();
    while engine.reactor.now() < last_change + IDLE.max(3 * interval) {
        if engine.state().changes.take_activity() {
            last_change = engine.reactor.now();
        }
        let halted = engine.halted.until(|| engine.state().is_halted());
        futures_lite::future::or(engine.reactor.sleep(interval), halted).await;
        journal::commit(engine, true).await?;
    }
    // Nothing needs this, so it is dropped at the first failed read, and gives nothing up.
    if !engine.state().changes.is_active() && reclaim::settle_unless(engine, |_| true).await? {
        gc::while_idle(engine).await?;
    }
    Ok(())
}
