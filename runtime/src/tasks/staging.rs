//! `fsync`: one self-contained transaction in the staging ring, which never waits for the journal.

use format::Ino;
use format::transaction::Ring;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::{checkpoint, pace, stream};
use crate::ops::assemble::Transaction;
use crate::store::cost::Cost;

/// Makes the contents of `ino` durable, and the whole namespace.
pub async fn sync(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    // Long writes come first. Once the transaction has its place, later ones would wait for them.
    let streamed = {
        let stores = &mut *engine.stores();
        stores.stream_for_staging(&stores.changes.files_to_sync(ino))
    };
    stream::make_durable(engine, streamed).await?;
    checkpoint::wait_for_credit(engine, Ring::Staging).await?;

    let staged = stage(&mut engine.stores(), ino);
    let Some(transaction) = staged else {
        let published = engine.stores().ledger.published(Ring::Staging);
        return engine.until(|stores| stores.ledger.durable(Ring::Staging) >= published).await;
    };
    let (index, blocks) = (transaction.index, transaction.place.extent.blocks);
    stream::write_transaction(engine, &transaction).await?;
    engine.stores().finish(transaction);
    engine.progress.notify();

    // Recovery stops at the first transaction that is missing, so this one counts only with those.
    engine.until(|stores| stores.ledger.written(Ring::Staging) > index).await?;
    let written = engine.stores().ledger.written(Ring::Staging);
    engine.vital("a flush", engine.device.flush().await)?;
    engine.stores().ledger.mark_durable(Ring::Staging, written);
    engine.progressed();
    pace::after_staging(engine, blocks).await;
    Ok(())
}

/// Assembles the transaction, unless earlier ones hold everything.
fn stage(stores: &mut Stores, ino: Ino) -> Option<Transaction> {
    let Stores { changes, metadata, pages, layout, .. } = stores;
    changes.recapture_names(metadata);
    let files = changes.files_to_sync(ino);
    files.iter().for_each(|&file| changes.recapture_content(metadata, pages, layout, file));
    let changed =
        changes.names_cost() != Cost::default() || metadata.held(ino).has_unlogged_contents();
    changed.then(|| stores.assemble(Ring::Staging, &files))
}
