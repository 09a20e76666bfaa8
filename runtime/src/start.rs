//! Starting: the drive opens the file system, and checkpoints whatever a crash left in the rings.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Handle};
use format::Seq;
use format::command::{Committed, Opened, Request};
use format::transaction::Place;

use crate::cache::Cache;
use crate::data::pages::Pages;
use crate::data::read::Readers;
use crate::drive::DriveClient;
use crate::engine::Engine;
use crate::log::ledger::Ledger;
use crate::reclaim::checkpoint::{self, MAX_BATCH, MAX_STEP};
use crate::reclaim::gc::HostMover;
use crate::space::Space;
use crate::state::{Health, State};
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
}

pub async fn start(
    reactor: Handle,
    device: Rc<dyn Bdev>,
    config: Config,
    nonce: u64,
) -> Result<Rc<Engine>, StartError> {
    if let Some(fault) = config.fault() {
        return Err(StartError::Config(fault));
    }
    let allocate = || -> io::Result<_> {
        Ok((
            DriveClient::new(device.clone(), (nonce ^ nonce >> 32) as u32)?,
            Pages::new(device.clone(), config.dirty_bytes)?,
            Readers::new(device.clone())?,
            config.host_gc.then(|| HostMover::new(reactor.clone(), device.clone())).transpose()?,
        ))
    };
    let (drive, pages, readers, host_mover) = allocate().map_err(StartError::Memory)?;

    let Opened { id, layout, segments, backlog, streamed } = drive.call(&Request::Open).await?;
    if !layout.is_valid() || segments.len() != layout.segments() as usize {
        return Err(io::Error::other("the drive's reply does not fit the request").into());
    }
    let mut space = Space::new(layout, segments, &streamed, config.separate_heat);
    recover(&drive, &mut space, &backlog, config.coalesce).await?;
    let epoch = nonce.max(1);
    let committed: Committed = drive.call(&Request::Begin(epoch)).await?;
    space.update(&committed);
    space.used = space.live;
    // Nothing points into the backlog's sections any more, but for the tree.
    space.streamed.begin_round();
    space.streamed.finish_round(Seq(0));
    space.unpin_streamed(Seq(0));

    let state = State {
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
        counters: Default::default(),
        health: Health::Running,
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
        wake,
    });
    crate::reclaim::free_dead(&engine).await;
    background::spawn(&engine);
    Ok(engine)
}

/// Checkpoints the backlog. Each step is atomic, so a crash in recovery only repeats one.
async fn recover(
    drive: &DriveClient,
    space: &mut Space,
    mut backlog: &[(Place, u64)],
    coalesce: bool,
) -> io::Result<()> {
    if !backlog.is_empty() {
        tracing::info!("recovering {} transactions", backlog.len());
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
        let done =
            checkpoint::call(drive, &checkpoint::request(space, batch, [0, blocks, 0], coalesce))
                .await?;
        space.update(&done.committed);
        checkpoint::repay(space, done.unused);
        backlog = &backlog[done.applied as usize..];
    }
    Ok(())
}
