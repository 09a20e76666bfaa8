//! Running an operation for a caller: recalling the leases in its way, and waiting for the kernel to
//! drop what it has made stale.

use std::any::Any;
use std::cell::Cell;
use std::ops::Range;

use format::Ino;
use protocol::cluster::Want;
use rustix::io::Errno;

use super::engine::Engine;
use super::queued;
use super::retry::{Arbiter, retry};
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::store::stall::{Conflict, Step};

/// Who asks for a change.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub role: Role,
    /// Set once the caller's process has died. It then makes no further change: one that had waited
    /// for room could otherwise land on top of what a later process has read or written.
    pub died: Option<&'a Cell<bool>>,
}

impl Caller<'_> {
    pub const RUNTIME: Caller<'static> = Caller { role: Role::Runtime, died: None };
}

/// Calls `operation` until it has all that it needs.
#[inline]
pub fn run<T>(
    engine: &Engine,
    role: Role,
    operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
) -> impl Future<Output = Result<T, Errno>> {
    retry::<Recaller, T>(engine, role, operation)
}

/// Runs an operation that may change something, and gives each try the present time.
pub async fn change<T>(
    engine: &Engine,
    caller: Caller<'_>,
    mut operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
) -> Result<T, Errno> {
    let result =
        begin_change(engine, caller, |files, cx| operation(files, cx.at(engine.now()))).await;
    await_kernel(engine, caller.role).await;
    result
}

/// The first half of [`change`], for one who must let go of something before it may wait.
/// The operation sets its own time.
pub fn begin_change<T>(
    engine: &Engine,
    caller: Caller<'_>,
    mut operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
) -> impl Future<Output = Result<T, Errno>> {
    run(engine, caller.role, move |files, cx| match caller.died.is_some_and(Cell::get) {
        true => Err(Errno::CANCELED.into()),
        false => operation(files, cx),
    })
}

/// Has a client wait until the kernel has had every notice so far. That includes the notices of
/// others, since a change posts none for what an earlier one has already made void.
pub async fn await_kernel(engine: &Engine, role: Role) {
    let outstanding = engine.stores().kernel.outstanding().filter(|_| role == Role::Client);
    if let Some(posted) = outstanding {
        let news = engine.stores().kernel.news();
        news.until(|| engine.stores().kernel.has_passed_on(posted)).await;
    }
}

/// Fetches whatever programs have stored into mappings of `bytes`, before a client uses those.
pub async fn write_back(engine: &Engine, role: Role, ino: Ino, bytes: Range<u64>) {
    if role == Role::Client && engine.stores().kernel.may_be_dirty(ino) {
        engine.stores().kernel.drop_pages(ino, bytes);
        await_kernel(engine, role).await;
    }
}

/// Recalls clients' leases, and gets the cluster's. An operation asks the cluster for all the leases
/// that it has ever lacked, and keeps them until it ends or lacks another. So it never waits while it
/// holds any, and each try gets further.
#[derive(Default)]
struct Recaller {
    wants: Vec<Want>,
    leases: Option<Box<dyn Any>>,
}

impl Arbiter for Recaller {
    async fn resolve(&mut self, engine: &Engine, conflict: Conflict) -> Result<(), Errno> {
        match conflict {
            Conflict::Lease(holder) => queued::recall(engine, holder).await,
            Conflict::Promises => queued::recall_writers(engine).await,
            Conflict::NoChain | Conflict::FewCopies => {
                self.leases = None;
                engine
                    .peers()
                    .ok_or(Errno::IO)?
                    .await_service(conflict == Conflict::FewCopies)
                    .await
            }
            Conflict::NodeLeases(wants) => {
                self.leases = None;
                self.wants.extend(wants);
                self.wants.sort_unstable_by_key(|want| (want.ino, !want.write));
                self.wants.dedup_by_key(|want| want.ino);
                self.leases =
                    Some(engine.peers().ok_or(Errno::IO)?.lease(self.wants.clone()).await?);
                Ok(())
            }
        }
    }
}
