//! Running operations on the state, and waking the background tasks that they leave work for.

use std::cell::{Cell, RefCell, RefMut};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, Io};
use format::{DeviceBlock, Time};
use futures_lite::future;
use reactor::{Event, Handle, Poller};
use rustix::io::Errno;

use crate::data::read::Readers;
use crate::drive::DriveClient;
use crate::reclaim::offload::HostMover;
use crate::redo::Redo;
use crate::sharing::lease;
use crate::state::{Health, Shortage, Stall, State, Step};
use crate::{background, cache, reclaim, replica};

/// The blocks in one write to the device: on malloc, about a slice's worth of copying.
const WRITE_BLOCKS: usize = 32;

/// What the front ends and the background tasks share.
pub struct Engine {
    pub reactor: Handle,
    pub device: Rc<dyn Bdev>,
    pub drive: DriveClient,
    pub readers: Readers,
    pub host_mover: Option<HostMover>,
    pub state: RefCell<State>,
    /// Notified whenever background work gets somewhere.
    pub progress: Event,
    /// Notified when the file system stops or fails.
    pub halted: Event,
    /// The task that is being polled needs no lease from the cluster.
    pub exempt: Cell<bool>,
    /// One for each of [`background::TASKS`].
    pub wake: [Event; background::TASK_COUNT],
    /// The state has changed since those tasks were last asked whether they are due.
    pub nudged: Cell<bool>,
}

impl Engine {
    /// The state. It is never held across an `await`.
    pub fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    /// The time to stamp on a change.
    pub fn now(&self) -> Time {
        self.reactor.wall_clock().into()
    }

    /// Calls `operation` until it has all that it needs.
    pub async fn run<T>(
        &self,
        mut operation: impl FnMut(&mut State) -> Step<T>,
    ) -> Result<T, Errno> {
        let mut stalled = Stalled::default();
        loop {
            let step = {
                let state = &mut *self.state();
                replica::begin_step(state, self.exempt.get());
                let step = operation(state);
                replica::end_step(state);
                step
            };
            let result = match step {
                Ok(value) => self.seal().map(|()| value),
                Err(Stall::Fail(errno)) => Err(errno),
                Err(stall) => match Box::pin(stalled.relieve(self, stall)).await {
                    Ok(()) => continue,
                    Err(errno) => Err(errno),
                },
            };
            stalled.end(self);
            self.nudge();
            return result;
        }
    }

    /// Logs the results of the operation that has just run, if logs are persistent.
    fn seal(&self) -> Result<(), Errno> {
        let sealed = self.state().redo.as_mut().map_or(Ok(()), Redo::seal);
        self.vital("a write to the persistent log", sealed)
    }

    /// Has the next turn wake each background task that has something to do. Whoever waits for the
    /// running operation has been answered by then.
    pub fn nudge(&self) {
        self.nudged.set(true);
    }

    /// Tells everybody that the state has moved on.
    pub fn progressed(&self) {
        self.progress.notify();
        if self.state().is_halted() {
            self.halted.notify();
        }
        self.nudge();
    }

    /// Waits for background work to bring about `condition`.
    pub async fn until(&self, condition: impl Fn(&State) -> bool) -> Result<(), Errno> {
        self.progress
            .until(|| {
                let state = self.state();
                condition(&state) || state.is_halted()
            })
            .await;
        if self.state().is_halted() { Err(Errno::IO) } else { Ok(()) }
    }

    /// Passes on the result of a step without which nothing more can be made durable.
    pub fn vital<T>(&self, what: &str, result: io::Result<T>) -> Result<T, Errno> {
        result.map_err(|error| {
            self.state().fail(format!("{what} failed: {error}"));
            self.progressed();
            Errno::IO
        })
    }

    /// Lets `pause` pass before `what` reads again. The file system fails instead if the device
    /// does not even flush, or if it is stopping and the reads are overdue.
    pub async fn wait_for_reads(
        &self,
        what: &str,
        error: io::Error,
        pause: Duration,
        is_overdue: bool,
    ) -> Result<(), Errno> {
        if is_overdue && self.state().health == Health::Stopping {
            return self.vital(what, Err(error));
        }
        self.vital("a flush", self.device.flush().await)?;
        let slept = async {
            self.reactor.sleep(pause).await;
            Ok(())
        };
        future::or(self.until(|_| false), slept).await
    }

    /// Writes consecutive blocks.
    pub async fn write(&self, start: DeviceBlock, blocks: &[Buf]) -> io::Result<()> {
        if blocks.len() <= WRITE_BLOCKS {
            return self.device.write(start.offset(), blocks).await;
        }
        let mut writes = Vec::new();
        for (index, blocks) in (0..).step_by(WRITE_BLOCKS).zip(blocks.chunks(WRITE_BLOCKS)) {
            writes.push(self.device.write(start.plus(index).offset(), blocks));
            self.reactor.breathe().await;
        }
        Io::all(writes).await.map(drop)
    }
}

impl Poller for Engine {
    fn poll(&self) -> bool {
        let nudged = self.nudged.take();
        if nudged {
            let state = self.state();
            for (task, wake) in background::TASKS.iter().zip(&self.wake) {
                if wake.has_waiters() && ((task.is_due)(&state) || task.has_ended(&state)) {
                    wake.notify();
                }
            }
        }
        nudged
    }

    fn may_sleep(&self) -> bool {
        !self.nudged.get()
    }
}

/// What an operation that has stalled keeps between its tries.
#[derive(Default)]
struct Stalled {
    /// Keeps what it has used in the cache, so that each try gets further.
    hold: Option<cache::Hold>,
    waited: bool,
    leases: Option<Box<replica::Leases>>,
}

impl Stalled {
    async fn relieve(&mut self, engine: &Engine, stall: Stall) -> Result<(), Errno> {
        match stall {
            Stall::Fail(errno) => Err(errno),
            Stall::Miss(miss) => {
                self.hold.get_or_insert_with(|| engine.state().cache.hold());
                cache::fetch::fetch(engine, miss).await
            }
            Stall::Wait(shortage) => {
                self.end(engine);
                engine.nudge();
                let began = engine.reactor.now();
                match shortage {
                    Shortage::Passing => engine.progress.next().await,
                    Shortage::Backlog => reclaim::settle(engine).await?,
                    Shortage::Index => reclaim::gc::shrink_index(engine).await?,
                    Shortage::Promises => lease::recall_writers(engine).await?,
                    Shortage::Cluster(lack) => {
                        return self.leases.get_or_insert_default().obtain(engine, lack).await;
                    }
                    Shortage::Lease(holder) => return lease::recall(engine, holder).await,
                }
                let stalls = &mut engine.state().counters.stalls;
                stalls.count += u64::from(!std::mem::replace(&mut self.waited, true));
                stalls.total_ns += (engine.reactor.now() - began).as_nanos() as u64;
                Ok(())
            }
        }
    }

    fn end(&mut self, engine: &Engine) {
        if let Some(hold) = self.hold.take() {
            engine.state().cache.release(hold);
        }
    }
}
