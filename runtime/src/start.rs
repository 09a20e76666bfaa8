//! Starting: the drive opens the file system, and checkpoints whatever a crash left in the rings.
//! Then any persistent logs are replayed.

use std::cell::RefCell;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::rc::Rc;

use bdev::Bdev;
use format::Seq;
use format::redo::Label;
use format::transaction::Place;
use pmem::LogStore;
use protocol::command::{Committed, OnDamage, Opened, Request};
use reactor::Handle;

use crate::cache::Cache;
use crate::data::pages::Pages;
use crate::data::read::Readers;
use crate::drive::{DriveClient, Postponement, is_unread};
use crate::engine::Engine;
use crate::log::ledger::Ledger;
use crate::reclaim::checkpoint::{self, MAX_BATCH, MAX_STEP};
use crate::reclaim::offload::HostMover;
use crate::redo::Redo;
use crate::redo::found::{self, Found};
use crate::redo::replay::replay;
use crate::space::Space;
use crate::state::{Health, State};
use crate::stop::stop;
use crate::{Config, background};

/// Why a file system did not start. Nothing that it held has been lost by the attempt.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error("{0}")]
    Config(&'static str),
    /// The buffers could not be allocated.
    #[error("there is too little memory for the runtime's buffers ({0}); make them smaller")]
    Memory(io::Error),
    /// The drive could not open or recover the device.
    #[error("{0}")]
    Drive(#[from] io::Error),
    /// The device needs persistent logs that are not there.
    #[error(
        "the device was not stopped cleanly and its last changes are in persistent logs, but {0}; give their directory with --pmem, or give up those changes with --discard-logs"
    )]
    LogsMissing(String),
    /// The place for the logs holds those of another file system.
    #[error(
        "{0} holds the persistent logs of another file system; serve that one to recover them, use another directory, or give them up with --discard-logs"
    )]
    LogsForeign(String),
    /// A later release wrote the persistent logs.
    #[error(
        "the persistent logs in {0} have version {1}, which is newer than this csdfs; upgrade csdfs to recover them"
    )]
    LogsNewer(String, u32),
    /// The persistent logs could not be read, made or replayed.
    #[error("cannot use the persistent logs: {0}")]
    Logs(io::Error),
}

pub async fn start(
    reactor: Handle,
    device: Rc<dyn Bdev>,
    config: Config,
    nonce: u64,
    store: Option<Rc<dyn LogStore>>,
) -> Result<Rc<Engine>, StartError> {
    if let Some(fault) = config.fault() {
        return Err(StartError::Config(fault));
    }
    let secret = |number: u64| {
        BuildHasherDefault::<DefaultHasher>::default().hash_one((nonce, number)).max(1)
    };
    let drive = |number| {
        DriveClient::new(device.clone(), secret(number) as u32).map_err(StartError::Memory)
    };
    let store = store.filter(|_| !(config.read_only && config.discard_logs));
    if let Some(store) = store.as_deref().filter(|_| !config.discard_logs) {
        found::check_version(store)?;
    }
    let mut opened = open(&reactor, drive(0)?).await?;

    // Logs are replayed by a run of their own, which ends with a clean stop.
    if let Opened { id, logs: logs @ 1.., .. } = opened.1 {
        let found =
            store.as_deref().ok_or_else(|| StartError::LogsMissing("none were given".into()));
        match found.and_then(|store| Found::read(store, id, logs)) {
            Err(StartError::LogsMissing(what)) if config.discard_logs => {
                tracing::warn!("discarding the persistent logs: {what}")
            }
            found => {
                let found = found?;
                let engine =
                    run(&reactor, &device, &config, opened, (secret(1), logs), None).await?;
                // The logs were released up to a journal transaction, so if the device lacks that, it is damaged.
                let follows_on = found.start <= engine.state().published;
                if !follows_on && !config.discard_logs {
                    engine
                        .state()
                        .fail("the persistent logs do not follow on from the device".into());
                    engine.progressed();
                    return Err(StartError::LogsMissing(
                        "they follow a journal transaction that is damaged".into(),
                    ));
                }
                let replayed = async {
                    if follows_on {
                        let is_member = engine.state().identity.1.cluster != 0;
                        replay(&engine, &found, if is_member { secret(5) } else { 0 }).await?;
                    }
                    stop(&engine).await
                };
                replayed.await.map_err(|errno| StartError::Logs(errno.into()))?;
                opened = open(&reactor, drive(2)?).await?;
            }
        }
    }

    if config.read_only {
        let engine = run(&reactor, &device, &config, opened, (secret(4), 0), None).await?;
        engine.state().health = Health::ReadOnly;
        return Ok(engine);
    }
    let (capacity, volatile) = (config.log_bytes as u64, device.info().volatile);
    let label = Label { id: opened.1.id, instance: secret(3), capacity, volatile };
    let redo = store.map(|store| new_logs(store, label, &config)).transpose()?;
    let logs = if redo.is_some() { label.instance } else { 0 };
    run(&reactor, &device, &config, opened, (secret(4), logs), redo).await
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

async fn open(reactor: &Handle, drive: DriveClient) -> io::Result<(DriveClient, Opened)> {
    let opened: Opened = insist(reactor, async |_| drive.call(&Request::Open).await).await?;
    if opened.layout.is_valid() && opened.usage.fits(&opened.layout) {
        Ok((drive, opened))
    } else {
        Err(io::Error::other("the drive's reply does not fit the request"))
    }
}

fn new_logs(store: Rc<dyn LogStore>, label: Label, config: &Config) -> Result<Redo, StartError> {
    let old = found::label(&*store).map_err(StartError::Logs)?;
    if old.is_some_and(|old| old.id != label.id && !old.volatile) && !config.discard_logs {
        return Err(StartError::LogsForeign(store.name()));
    }
    Redo::create(store, label).map_err(StartError::Logs)
}

/// Recovers the rings, begins `epoch` with the persistent `logs` of that name, and gets going.
async fn run(
    reactor: &Handle,
    device: &Rc<dyn Bdev>,
    config: &Config,
    (drive, opened): (DriveClient, Opened),
    (epoch, logs): (u64, u64),
    redo: Option<Redo>,
) -> Result<Rc<Engine>, StartError> {
    let (reactor, device, config) = (reactor.clone(), device.clone(), config.clone());
    let allocate = || -> io::Result<_> {
        Ok((
            Pages::new(device.clone(), config.dirty_bytes)?,
            Readers::new(reactor.clone(), device.clone())?,
            config.host_gc.then(|| HostMover::new(reactor.clone(), device.clone())).transpose()?,
        ))
    };
    let (pages, readers, host_mover) = allocate().map_err(StartError::Memory)?;

    let Opened { id, layout, usage, backlog, streamed, membership, .. } = opened;
    let mut space = Space::new(layout, usage, &streamed, config.separate_heat);
    recover(&reactor, &drive, &mut space, &backlog, config.coalesce).await?;
    let begin = async |on_damage| drive.call(&Request::Begin { epoch, logs, on_damage }).await;
    let committed: Committed = insist(&reactor, begin).await?;
    space.update(&committed);
    space.used = space.live;
    // Nothing points into the backlog's sections any more, but for the tree.
    space.streamed.begin_round();
    space.streamed.finish_round(Seq(0));
    space.unpin_streamed(Seq(0));

    let state = State {
        versions: crate::query::versions::Versions::new(&config),
        seats: Default::default(),
        config,
        layout,
        cache: Cache::new(committed.next_ino),
        pages,
        stream: Default::default(),
        changes: Default::default(),
        scratch: Default::default(),
        rounds: Default::default(),
        ledger: Ledger::new(layout, id, epoch),
        space,
        reclaim: Default::default(),
        sharing: Default::default(),
        mirror: Default::default(),
        trail: Vec::new(),
        redo,
        identity: (id, membership),
        replication: None,
        published: committed.published,
        counters: Default::default(),
        health: Health::Running,
        caller_has_died: false,
    };
    let (state, (progress, halted, wake)) = (RefCell::new(state), Default::default());
    let engine = Rc::new(Engine {
        reactor,
        device,
        drive,
        readers,
        host_mover,
        state,
        progress,
        halted,
        exempt: false.into(),
        wake,
        nudged: false.into(),
    });
    crate::reclaim::free_dead(&engine).await;
    background::spawn(&engine);
    Ok(engine)
}

/// Checkpoints the backlog. Each step is atomic, so a crash in recovery only repeats one.
async fn recover(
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
        checkpoint::repay(space, done.unused);
        backlog = &backlog[done.applied as usize..];
    }
    Ok(())
}
