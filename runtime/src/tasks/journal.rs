//! The journal: in rounds, one compound transaction of everything that has not been staged. It
//! follows the staged transactions in the one order, and repeats nothing of theirs.

use std::io;

use format::transaction::Ring;
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::{checkpoint, stream};
use crate::ops::assemble::Transaction;
use crate::store::redo::Redo;

/// A round starts at this many namespace changes, since the next `fsync` would carry them.
const MANY_NAMES: u64 = 1024;

pub fn is_due(stores: &Stores) -> bool {
    stores.rounds.is_wanted()
        || stores.pages.is_half_dirty()
        || stores.redo.as_ref().is_some_and(Redo::is_half_full)
        || stores.changes.cost().bytes >= stores.ledger.record_limit() / 2
        || stores.changes.names_cost().keys >= MANY_NAMES
}

/// Makes everything durable that has changed so far.
pub async fn commit(engine: &Engine, vouch: bool) -> Result<(), Errno> {
    let round = engine.stores().rounds.want_commit(vouch);
    engine.nudge();
    engine.until(|stores| stores.rounds.has_finished(round)).await
}

/// Waits for the end of the round under way, or of a new one.
pub async fn next_finish(engine: &Engine) -> Result<(), Errno> {
    let finished = engine.stores().rounds.finished();
    engine.stores().rounds.want_one();
    engine.nudge();
    engine.until(|stores| stores.rounds.finished() > finished).await
}

pub async fn round(engine: &Engine) -> Result<(), Errno> {
    checkpoint::wait_for_credit(engine, Ring::Journal).await?;
    let (transaction, staged, streamed) = {
        let stores = &mut *engine.stores();
        let transaction = begin(stores);
        (transaction, stores.ledger.published(Ring::Staging), stores.stream.queued())
    };
    engine.progressed();

    // Streamed blocks that have since died are waited for too: their space is about to be let go.
    stream::make_durable(engine, streamed).await?;
    if let Some(transaction) = &transaction {
        stream::write_transaction(engine, transaction).await?;
        engine.vital("a flush", engine.device.flush().await)?;
    }
    engine.until(|stores| stores.ledger.durable(Ring::Staging) >= staged).await?;

    let finished = finish(&mut engine.stores(), transaction);
    engine.vital("a write to the persistent log", finished)
}

/// Up to here an `fsync` may have recaptured the pages and the streamed pointers.
fn finish(stores: &mut Stores, transaction: Option<Transaction>) -> io::Result<()> {
    if let Some(transaction) = transaction {
        stores.ledger.mark_durable(Ring::Journal, transaction.index + 1);
        stores.finish(transaction);
    }
    stores.changes.finish_round();
    stores.space.finish_round(stores.ledger.next_seq());
    stores.rounds.finish();
    if let Some(redo) = &mut stores.redo {
        stores.coherence.release_rows(&redo.finish_round()?);
    }
    Ok(())
}

fn begin(stores: &mut Stores) -> Option<Transaction> {
    let vouch = stores.rounds.begin() && stores.ledger.is_unvouched();
    if let Some(redo) = &mut stores.redo {
        redo.begin_round(stores.coherence.applied_rows());
    }
    let files = stores.changes.take_files(&mut stores.metadata);
    let transaction =
        (vouch || !stores.changes.is_empty()).then(|| stores.assemble(Ring::Journal, &files));
    stores.changes.recycle_files(files);
    stores.space.begin_round(stores.ledger.next_seq());
    transaction
}
