//! `fsync`: one self-contained transaction in the staging ring, which never waits for the journal.

use format::Ino;
use format::transaction::Ring;
use rustix::io::Errno;
use smallvec::SmallVec;

use super::assemble::{Transaction, assemble};
use super::changes::{Cost, recapture_content, recapture_names};
use crate::data::stream;
use crate::engine::Engine;
use crate::reclaim::{checkpoint, pace};
use crate::state::State;

/// Makes the contents of `ino` durable, and the whole namespace.
pub async fn sync(engine: &Engine, ino: Ino) -> Result<(), Errno> {
    // Long writes come first. Once the transaction has its place, later ones would wait for them.
    let ticket = {
        let state = &mut *engine.state();
        stream::prepare(state, &files(state, ino), state.ledger.data_limit(Ring::Staging))
    };
    stream::make_durable(engine, ticket).await?;
    checkpoint::wait_for_credit(engine, Ring::Staging).await?;

    let staged = stage(&mut engine.state(), ino);
    let Some(transaction) = staged else {
        let published = engine.state().ledger.ring(Ring::Staging).published;
        return engine.until(|state| state.ledger.ring(Ring::Staging).durable >= published).await;
    };
    let (index, blocks) = (transaction.index, transaction.place.extent.blocks);
    transaction.write(engine).await?;
    transaction.finish(&mut engine.state());
    engine.progress.notify();

    // Recovery stops at the first transaction that is missing, so this one counts only with those.
    engine.until(|state| state.ledger.ring(Ring::Staging).written > index).await?;
    let written = engine.state().ledger.ring(Ring::Staging).written;
    engine.vital("a flush", engine.device.flush().await)?;
    engine.state().ledger.mark_durable(Ring::Staging, written);
    engine.progressed();
    pace::after_staging(engine, blocks).await;
    Ok(())
}

fn files(state: &State, ino: Ino) -> SmallVec<[Ino; 4]> {
    let mut files = SmallVec::from_slice(&state.changes.names.tied);
    files.push(ino);
    files.sort_unstable();
    files.dedup();
    files
}

/// Assembles the transaction, unless earlier ones hold everything.
fn stage(state: &mut State, ino: Ino) -> Option<Transaction> {
    recapture_names(state);
    let files = files(state, ino);
    files.iter().for_each(|&file| recapture_content(state, file));
    let changed =
        state.changes.names.cost != Cost::default() || state.cache.held(ino).content.is_changed();
    changed.then(|| assemble(state, Ring::Staging, &files))
}
