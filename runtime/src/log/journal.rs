//! The journal: in rounds, one compound transaction of everything that has not been staged. It
//! follows the staged transactions in the one order, and repeats nothing of theirs.

use std::io;

use format::transaction::Ring;
use rustix::io::Errno;

use super::assemble::{Transaction, assemble};
use crate::data::stream;
use crate::engine::Engine;
use crate::reclaim::checkpoint;
use crate::redo::Redo;
use crate::state::State;

/// A round starts at this many namespace changes, since the next `fsync` would carry them.
const MANY_NAMES: u64 = 1024;

#[derive(Default)]
pub struct Rounds {
    begun: u64,
    finished: u64,
    /// The last round that somebody waits for.
    wanted: u64,
    /// Whether that is to write a transaction even with no changes, to vouch for earlier ones.
    vouch: bool,
}

impl Rounds {
    /// The round that will take what changes now.
    pub fn next(&self) -> u64 {
        self.begun + 1
    }

    pub fn has_finished(&self, round: u64) -> bool {
        self.finished >= round
    }

    /// Asks for a round that begins after now.
    pub fn want_next(&mut self) {
        self.wanted = self.begun + 1;
    }

    /// Asks for a round, unless one is under way.
    pub fn want_one(&mut self) {
        self.wanted = self.wanted.max(self.finished + 1);
    }
}

pub fn is_due(state: &State) -> bool {
    state.rounds.wanted > state.rounds.begun
        || state.pages.is_half_dirty()
        || state.redo.as_ref().is_some_and(Redo::is_half_full)
        || state.changes.cost.bytes >= state.ledger.record_limit() / 2
        || state.changes.names.cost.keys >= MANY_NAMES
}

/// Makes everything durable that has changed so far.
pub async fn commit(engine: &Engine, vouch: bool) -> Result<(), Errno> {
    let round = {
        let rounds = &mut engine.state().rounds;
        (rounds.wanted, rounds.vouch) = (rounds.begun + 1, rounds.vouch || vouch);
        rounds.wanted
    };
    engine.nudge();
    engine.until(|state| state.rounds.finished >= round).await
}

/// Waits for the end of the round under way, or of a new one.
pub async fn next_finish(engine: &Engine) -> Result<(), Errno> {
    let finished = engine.state().rounds.finished;
    engine.state().rounds.want_one();
    engine.nudge();
    engine.until(|state| state.rounds.finished > finished).await
}

pub async fn round(engine: &Engine) -> Result<(), Errno> {
    checkpoint::wait_for_credit(engine, Ring::Journal).await?;
    let (transaction, staged, ticket) = {
        let state = &mut *engine.state();
        let transaction = begin(state);
        (transaction, state.ledger.ring(Ring::Staging).published, state.stream.queued)
    };
    engine.progressed();

    // Streamed blocks that have since died are waited for too: their space is about to be let go.
    stream::make_durable(engine, ticket).await?;
    if let Some(transaction) = &transaction {
        transaction.write(engine).await?;
        engine.vital("a flush", engine.device.flush().await)?;
    }
    engine.until(|state| state.ledger.ring(Ring::Staging).durable >= staged).await?;

    let finished = finish(&mut engine.state(), transaction);
    engine.vital("a write to the persistent log", finished)
}

/// Up to here an `fsync` may have recaptured the pages and the streamed pointers.
fn finish(state: &mut State, transaction: Option<Transaction>) -> io::Result<()> {
    if let Some(transaction) = transaction {
        state.ledger.mark_durable(Ring::Journal, transaction.index + 1);
        transaction.finish(state);
    }
    state.changes.unfinished = Default::default();
    state.space.streamed.finish_round(state.ledger.next_seq());
    state.rounds.finished += 1;
    state.redo.as_mut().map_or(Ok(()), |redo| redo.finish_round(&mut state.sharing))
}

fn begin(state: &mut State) -> Option<Transaction> {
    state.rounds.begun += 1;
    if let Some(redo) = &mut state.redo {
        redo.begin_round(&state.sharing);
    }
    let mut files = std::mem::take(&mut state.changes.files);
    files.sort_unstable();
    files.dedup();
    for &ino in &files {
        state.cache.peek(ino).into_iter().for_each(|inode| inode.content.listed = false);
    }
    let vouch = std::mem::take(&mut state.rounds.vouch) && state.ledger.unvouched;
    let transaction =
        (vouch || !state.changes.is_empty()).then(|| assemble(state, Ring::Journal, &files));
    // Its capacity goes back, so that no write has to allocate.
    files.clear();
    files.append(&mut state.changes.files);
    state.changes.files = files;
    state.space.streamed.begin_round();
    state.space.metadata.logged(state.ledger.next_seq());
    transaction
}
