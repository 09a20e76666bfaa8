//! The background tasks. Each sleeps until the stores say that it is due.

use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use reactor::Poller;
use rustix::io::Errno;

use super::engine::stores::Stores;
use super::engine::{Engine, TASK_COUNT};
use super::retry::run_promised;
use super::{checkpoint, evict, gc, journal, settle, stream};
use crate::store::health::Health;

/// How long the file system goes without a change before it tidies up.
const IDLE: Duration = Duration::from_secs(5);

type Round<'a> = Pin<Box<dyn Future<Output = Result<(), Errno>> + 'a>>;

struct Task {
    is_due: fn(&Stores) -> bool,
    /// Does one round of the work. It fails only once the file system has halted.
    round: fn(&Engine) -> Round<'_>,
    /// Reads go on after a failure, and they need this task.
    outlasts_failure: bool,
}

impl Task {
    const fn new(is_due: fn(&Stores) -> bool, round: fn(&Engine) -> Round<'_>) -> Task {
        Task { is_due, round, outlasts_failure: false }
    }

    fn has_ended(&self, stores: &Stores) -> bool {
        stores.health == Health::Stopped || (stores.is_halted() && !self.outlasts_failure)
    }
}

const TASKS: [Task; TASK_COUNT] = [
    Task::new(stream::is_due, |engine| Box::pin(stream::write_queued(engine))),
    Task::new(journal::is_due, |engine| Box::pin(journal::round(engine))),
    Task::new(checkpoint::is_due, |engine| Box::pin(checkpoint::step(engine))),
    Task::new(gc::is_due, |engine| Box::pin(gc::make_room(engine))),
    Task {
        outlasts_failure: true,
        ..Task::new(|stores| stores.metadata.needs_sweep(), |engine| Box::pin(evict::sweep(engine)))
    },
    Task::new(|stores| stores.changes.has_doomed(), |engine| Box::pin(reap(engine))),
    Task::new(|stores| stores.changes.is_active(), |engine| Box::pin(keep_time(engine))),
];

pub fn spawn(engine: &Rc<Engine>) {
    engine.reactor.add_poller(Rc::downgrade(engine) as _);
    for (index, task) in TASKS.iter().enumerate() {
        let engine = engine.clone();
        engine.reactor.clone().spawn(async move {
            loop {
                engine.wake[index]
                    .until(|| {
                        let stores = engine.stores();
                        (task.is_due)(&stores) || task.has_ended(&stores)
                    })
                    .await;
                if task.has_ended(&engine.stores()) {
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
    let interval = engine.stores().config.journal_interval;
    let mut last_change = engine.reactor.now();
    while engine.reactor.now() < last_change + IDLE.max(3 * interval) {
        if engine.stores().changes.take_activity() {
            last_change = engine.reactor.now();
        }
        let halted = engine.halted.until(|| engine.stores().is_halted());
        futures_lite::future::or(engine.reactor.sleep(interval), halted).await;
        journal::commit(engine, true).await?;
    }
    // Nothing needs this, so it is dropped at the first failed read, and gives nothing up.
    if !engine.stores().changes.is_active() && settle::settle_unless(engine, |_| true).await? {
        gc::while_idle(engine).await?;
    }
    Ok(())
}

impl Poller for Engine {
    fn poll(&self) -> bool {
        let nudged = self.take_nudge();
        if nudged {
            let stores = self.stores();
            for (task, wake) in TASKS.iter().zip(&self.wake) {
                if wake.has_waiters() && ((task.is_due)(&stores) || task.has_ended(&stores)) {
                    wake.notify();
                }
            }
        }
        nudged
    }

    fn may_sleep(&self) -> bool {
        !self.is_nudged()
    }
}

/// Deletes the inodes whose last close could not wait for admission.
pub async fn reap(engine: &Engine) -> Result<(), Errno> {
    while engine.stores().changes.has_doomed() {
        if run_promised(engine, |files, cx| cx.delete_doomed(files)).await.is_err() {
            engine.stores().changes.abandon_doomed();
        }
        engine.reactor.breathe().await;
    }
    Ok(())
}
