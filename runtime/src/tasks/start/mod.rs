//! Starting a file system. [`start`] lists the steps. The drive first checkpoints whatever a crash
//! left in the rings, and any persistent logs are then replayed on top of that. Each step is atomic
//! or can be repeated, so a start that fails or is killed loses nothing. What a step has allocated is
//! freed when its result is dropped.

mod error;
mod found;
mod replay;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::rc::Rc;

use bdev::Bdev;
use format::redo::Label;
use format::transaction::Place;
use pmem::LogStore;
use protocol::command::{Committed, OnDamage, Opened, Request};
use reactor::Handle;
use rustix::io::Errno;

use super::checkpoint::{self, MAX_BATCH, MAX_STEP};
use super::engine::stores::Recovered;
use super::engine::{Buffers, Engine};
use super::{background, stop, update};
use crate::config::Config;
use crate::drive::{DriveClient, Postponement, is_unread};
use crate::store::health::Health;
use crate::store::redo::Redo;
use crate::store::space::Space;
pub use error::StartError;
use found::OldLogs;

/// The uses of the nonce. Each gets a random number of its own, from which no other can be told.
#[derive(Clone, Copy)]
enum Secret {
    FirstCalls,
    ReplayEpoch,
    SecondCalls,
    LogInstance,
    Epoch,
    ReplayStamp,
}

/// What every step of one start needs.
struct Start {
    reactor: Handle,
    device: Rc<dyn Bdev>,
    config: Config,
    nonce: u64,
    logs: Option<Rc<dyn LogStore>>,
}

/// The drive, once it has opened the file system.
struct OpenDrive {
    drive: DriveClient,
    opened: Opened,
}

/// Recovers the file system on `device`, and starts its background work.
pub async fn start(
    reactor: Handle,
    device: Rc<dyn Bdev>,
    config: Config,
    nonce: u64,
    logs: Option<Rc<dyn LogStore>>,
) -> Result<Rc<Engine>, StartError> {
    let logs = logs.filter(|_| !(config.read_only && config.discard_logs));
    let start = Start { reactor, device, config, nonce, logs };

    start.check_settings()?;
    start.check_log_version()?;
    let mut drive = start.open_drive(Secret::FirstCalls).await?;
    if let Some(found) = start.read_old_logs(&drive.opened)? {
        start.replay_old_logs(drive, &found).await?;
        drive = start.open_drive(Secret::SecondCalls).await?;
    }
    let (instance, redo) = start.create_logs(&drive.opened)?.unzip();
    let engine = start.launch(drive, Secret::Epoch, instance.unwrap_or(0), redo).await?;
    if start.config.read_only {
        engine.stores().health = Health::ReadOnly;
    }
    Ok(engine)
}

impl Start {
    fn secret(&self, purpose: Secret) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one((self.nonce, purpose as u64)).max(1)
    }

    fn check_settings(&self) -> Result<(), StartError> {
        self.config.fault().map_or(Ok(()), |fault| Err(StartError::Config(fault)))
    }

    fn check_log_version(&self) -> Result<(), StartError> {
        self.logs
            .as_deref()
            .filter(|_| !self.config.discard_logs)
            .map_or(Ok(()), found::check_version)
    }

    async fn open_drive(&self, calls: Secret) -> Result<OpenDrive, StartError> {
        let drive = DriveClient::new(self.device.clone(), self.secret(calls) as u32)
            .map_err(StartError::Memory)?;
        let opened: Opened =
            insist(&self.reactor, async |_| drive.call(&Request::Open).await).await?;
        if !(opened.layout.is_valid() && opened.usage.fits(&opened.layout)) {
            return Err(io::Error::other("the drive's reply does not fit the request").into());
        }
        Ok(OpenDrive { drive, opened })
    }

    /// Reads the persistent logs that the device needs, unless it needs none or they are discarded.
    fn read_old_logs(&self, opened: &Opened) -> Result<Option<OldLogs>, StartError> {
        if opened.logs == 0 {
            return Ok(None);
        }
        let store =
            self.logs.as_deref().ok_or_else(|| StartError::LogsMissing("none were given".into()));
        match store.and_then(|store| OldLogs::read(store, opened.id, opened.logs)) {
            Err(StartError::LogsMissing(what)) if self.config.discard_logs => {
                tracing::warn!("discarding the persistent logs: {what}");
                Ok(None)
            }
            found => found.map(Some),
        }
    }

    /// Replays the logs in a run of their own, which ends with a clean stop.
    async fn replay_old_logs(&self, drive: OpenDrive, found: &OldLogs) -> Result<(), StartError> {
        let instance = drive.opened.logs;
        let engine = self.launch(drive, Secret::ReplayEpoch, instance, None).await?;
        // The logs were released up to a journal transaction, so if the device lacks that, it is
        // damaged.
        let follows_on = found.start <= engine.stores().replayed;
        if !follows_on && !self.config.discard_logs {
            engine.stores().fail("the persistent logs do not follow on from the device".into());
            engine.progressed();
            return Err(StartError::LogsMissing(
                "they follow a journal transaction that is damaged".into(),
            ));
        }
        let failed = |errno: Errno| StartError::Logs(errno.into());
        if follows_on {
            let is_member = engine.stores().membership.cluster != 0;
            let stamp = if is_member { self.secret(Secret::ReplayStamp) } else { 0 };
            replay::replay(&engine, found, stamp).await.map_err(failed)?;
        }
        stop::stop(&engine).await.map_err(failed)
    }

    /// Makes empty persistent logs, if this run is to have any, and gives their name.
    fn create_logs(&self, opened: &Opened) -> Result<Option<(u64, Redo)>, StartError> {
        let Some(store) = self.logs.clone().filter(|_| !self.config.read_only) else {
            return Ok(None);
        };
        let label = Label {
            id: opened.id,
            instance: self.secret(Secret::LogInstance),
            capacity: self.config.log_bytes as u64,
            volatile: self.device.info().volatile,
        };
        let old = found::label(&*store).map_err(StartError::Logs)?;
        if old.is_some_and(|old| old.id != label.id && !old.volatile) && !self.config.discard_logs {
            return Err(StartError::LogsForeign(store.name()));
        }
        Ok(Some((label.instance, Redo::create(store, label).map_err(StartError::Logs)?)))
    }

    /// Recovers the rings, begins an epoch that needs the persistent `logs` of that name, and gets
    /// going.
    async fn launch(
        &self,
        OpenDrive { drive, opened }: OpenDrive,
        epoch: Secret,
        logs: u64,
        redo: Option<Redo>,
    ) -> Result<Rc<Engine>, StartError> {
        let Start { reactor, device, config, .. } = self;
        let Opened { id, layout, usage, backlog, streamed, membership, .. } = opened;
        let epoch = self.secret(epoch);

        let buffers = Buffers::allocate(reactor, device, config).map_err(StartError::Memory)?;
        let mut space = Space::new(layout, usage, &streamed, config.separate_heat);
        checkpoint_backlog(reactor, &drive, &mut space, &backlog, config.coalesce).await?;
        let committed = begin_epoch(reactor, &drive, &mut space, epoch, logs).await?;
        let recovered = Recovered { id, membership, epoch, space, committed, redo };
        let engine = Rc::new(Engine::new(
            reactor.clone(),
            device.clone(),
            drive,
            config.clone(),
            buffers,
            recovered,
        ));
        update::free_dead(&engine).await;
        background::spawn(&engine);
        Ok(engine)
    }
}

/// Checkpoints the backlog. Each step is atomic, so a crash in recovery only repeats one.
async fn checkpoint_backlog(
    reactor: &Handle,
    drive: &DriveClient,
    space: &mut Space,
    mut backlog: &[(Place, u64)],
    coalesce: bool,
) -> io::Result<()> {
    if !backlog.is_empty() {
        let transactions = backlog.len();
        tracing::info!(
            event = "recovering",
            transactions,
            "recovering {transactions} transactions"
        );
    }
    while !backlog.is_empty() {
        let (mut batch, mut blocks) = (Vec::new(), 0);
        for &(place, needed) in backlog.iter().take(MAX_BATCH) {
            batch.push(place);
            blocks += needed;
            if blocks >= 4 * MAX_STEP {
                break;
            }
        }
        let mut request = checkpoint::request(space, batch, [0, blocks, 0], coalesce);
        let step = async |on_damage| checkpoint::call(drive, &mut request, on_damage).await;
        let done = insist(reactor, step).await?;
        space.update(&done.committed);
        space.repay(done.unused);
        backlog = &backlog[done.applied as usize..];
    }
    Ok(())
}

/// Has the superblock name the new epoch, after which no transaction of an earlier one counts.
async fn begin_epoch(
    reactor: &Handle,
    drive: &DriveClient,
    space: &mut Space,
    epoch: u64,
    logs: u64,
) -> io::Result<Committed> {
    let begin = async |on_damage| drive.call(&Request::Begin { epoch, logs, on_damage }).await;
    let committed: Committed = insist(reactor, begin).await?;
    space.update(&committed);
    space.end_recovery();
    Ok(committed)
}

/// Repeats a request for as long as the drive puts it off, and a start may wait.
async fn insist<T>(
    reactor: &Handle,
    mut request: impl AsyncFnMut(OnDamage) -> io::Result<T>,
) -> io::Result<T> {
    let mut postponed = Postponement::default();
    loop {
        match request(postponed.on_damage()).await {
            Err(error) if is_unread(&error) && !postponed.is_overdue() => {
                reactor.sleep(postponed.extend(reactor.now(), "the start", &error)).await
            }
            result => return result,
        }
    }
}
