//! The retry loop: it calls an operation, gets what that lacks, and calls it again.

use std::io;
use std::time::Duration;

use rustix::io::Errno;

use super::engine::Engine;
use super::{fetch, gc, settle};
use crate::drive::Postponement;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::store::metadata::Retention;
use crate::store::stall::{Conflict, Shortage, Stall, Step};

/// Ends the conflicts that one operation meets, and lasts as long as the operation does.
pub trait Arbiter: Default {
    async fn resolve(&mut self, engine: &Engine, conflict: Conflict) -> Result<(), Errno>;
}

/// For work that the runtime owes to somebody. Its lease and its room were settled when it was
/// promised. Ending a conflict takes such work, so it must never meet one itself.
#[derive(Default)]
struct Uncontested;

impl Arbiter for Uncontested {
    async fn resolve(&mut self, _: &Engine, conflict: Conflict) -> Result<(), Errno> {
        unreachable!("promised work has met {conflict:?}")
    }
}

/// Runs an operation that has been promised, or that ends a lease.
#[inline]
pub fn run_promised<T>(
    engine: &Engine,
    operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
) -> impl Future<Output = Result<T, Errno>> {
    retry::<Uncontested, T>(engine, Role::Runtime, operation)
}

/// Calls `operation` until it has all that it needs.
pub async fn retry<A: Arbiter, T>(
    engine: &Engine,
    role: Role,
    mut operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
) -> Result<T, Errno> {
    let mut stalled = Stalled::<A>::default();
    loop {
        let result = match engine.attempt(role, &mut operation) {
            Ok(value) => engine.log_results().map(|()| value),
            Err(Stall::Fail(errno)) => Err(errno),
            Err(stall) => match Box::pin(stalled.relieve(engine, stall)).await {
                Ok(()) => continue,
                Err(errno) => Err(errno),
            },
        };
        stalled.release(engine);
        engine.nudge();
        return result;
    }
}

/// What an operation that has stalled keeps between its tries.
#[derive(Default)]
struct Stalled<A> {
    /// Keeps what it has used in the cache, so that each try gets further.
    retention: Option<Retention>,
    /// It has been counted among the operations that waited for room.
    counted: bool,
    arbiter: A,
}

impl<A: Arbiter> Stalled<A> {
    async fn relieve(&mut self, engine: &Engine, stall: Stall) -> Result<(), Errno> {
        if let Stall::Miss(miss) = stall {
            self.retention.get_or_insert_with(|| engine.stores().metadata.retain());
            return fetch::fetch(engine, miss).await;
        }
        self.release(engine);
        engine.nudge();
        let began = engine.reactor.now();
        match stall {
            Stall::Fail(_) | Stall::Miss(_) => unreachable!("these need no waiting"),
            Stall::Wait(Shortage::Passing) => engine.progress.next().await,
            Stall::Wait(Shortage::Backlog) => settle::settle(engine).await?,
            Stall::Wait(Shortage::Index) => gc::shrink_index(engine).await?,
            Stall::Conflict(Conflict::Promises) => {
                self.arbiter.resolve(engine, Conflict::Promises).await?
            }
            // Only a wait for room counts as a stall.
            Stall::Conflict(conflict) => return self.arbiter.resolve(engine, conflict).await,
        }
        let stalls = &mut engine.stores().counters.stalls;
        stalls.count += u64::from(!std::mem::replace(&mut self.counted, true));
        stalls.total_ns += (engine.reactor.now() - began).as_nanos() as u64;
        Ok(())
    }

    fn release(&mut self, engine: &Engine) {
        if let Some(retention) = self.retention.take() {
            engine.stores().metadata.release(retention);
        }
    }
}

/// Makes a change whose writer cannot be told that it failed, and that has to read a block or a
/// block map. It waits out a fault that may pass, and gives EIO only if the read has failed for
/// `grace` while other reads worked, or the file system has halted.
pub async fn patiently<T>(
    engine: &Engine,
    grace: Duration,
    mut change: impl AsyncFnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    let (mut postponed, mut others_work_since) = (Postponement::default(), None);
    loop {
        match change().await {
            Err(Errno::IO) if !engine.stores().is_halted() => {}
            result => return result,
        }
        let now = engine.reactor.now();
        let is_outage = engine.readers.is_in_outage().await;
        if !is_outage && others_work_since.is_some_and(|since| now >= since + grace) {
            return Err(Errno::IO);
        }
        others_work_since = others_work_since.or(Some(now)).filter(|_| !is_outage);
        let (what, error) = ("an acknowledged write", io::Error::other("a read has failed"));
        let pause = postponed.extend(now, what, &error);
        engine.wait_for_reads(what, error, pause, is_outage && postponed.is_overdue()).await?;
    }
}
