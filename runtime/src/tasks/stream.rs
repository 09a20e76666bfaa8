//! Writing streamed data to the main area, and transactions to the rings after it.

use std::collections::VecDeque;

use bdev::{Buf, Io};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use crate::ops::assemble::Transaction;

/// The blocks in one write, and the writes in flight.
const RUN_BLOCKS: usize = 32;

const DEPTH: usize = 16;

pub fn is_due(stores: &Stores) -> bool {
    stores.stream.has_work()
}

/// Writes the oldest batch.
pub async fn write_queued(engine: &Engine) -> Result<(), Errno> {
    let batch = engine.stores().stream.pop().expect("it was due");
    let runs =
        batch.blocks.chunk_by(|a, b| a.0.plus(1) == b.0).flat_map(|run| run.chunks(RUN_BLOCKS));
    let mut writes = VecDeque::new();
    let mut result = Ok(());
    for run in runs {
        if writes.len() == DEPTH {
            result = result.and(writes.pop_front().expect("it is full").await);
        }
        let parts: Vec<Buf> = run.iter().map(|(_, block)| block.clone()).collect();
        writes.push_back(engine.device.write(run[0].0.offset(), &parts));
        engine.reactor.breathe().await;
    }
    engine.vital("a write to the main area", result.and(Io::all(writes).await))?;
    drop(batch.blocks);
    for versions in batch.pages.chunks(256) {
        {
            let Stores { pages, metadata, .. } = &mut *engine.stores();
            versions.iter().for_each(|&version| pages.written(metadata, version));
        }
        engine.reactor.breathe().await;
    }
    engine.stores().stream.mark_written();
    Ok(())
}

/// Makes the batches up to `batch` durable, as they must be before a record points at them.
pub async fn make_durable(engine: &Engine, batch: u64) -> Result<(), Errno> {
    if !engine.stores().stream.is_durable(batch) {
        engine.nudge();
        engine.until(|stores| stores.stream.written() >= batch).await?;
        let written = engine.stores().stream.written();
        engine.vital("a flush", engine.device.flush().await)?;
        engine.stores().stream.mark_durable(written);
    }
    Ok(())
}

/// Writes a transaction, once what it points at is durable. It is not flushed.
pub async fn write_transaction(engine: &Engine, transaction: &Transaction) -> Result<(), Errno> {
    make_durable(engine, transaction.streamed).await?;
    let written = engine.write(transaction.place.extent.start, transaction.blocks()).await;
    engine.vital("a write to a ring", written)?;
    engine.stores().ledger.mark_written(transaction.place.ring, transaction.index);
    Ok(())
}
