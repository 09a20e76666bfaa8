//! Deleting inodes. One that loses its last name while it is open, or known to the kernel, goes
//! when that ends; after a crash the drive deletes it.

use format::Ino;
use format::item::ChunkIndex;
use rustix::io::Errno;

use crate::engine::Engine;
use crate::log::changes::Cost;
use crate::replica;
use crate::space::admission::{Growth, Need, admit};
use crate::state::{State, Step};

pub fn delete(state: &mut State, ino: Ino) {
    replica::note_deleted(state, ino);
    crate::query::versions::before_delete(state, ino);
    let mut inode = state.cache.remove(ino);
    inode.chunks.truncate(ChunkIndex(0), |index, mapping| {
        state.pages.discard(ino, index, mapping, u32::MAX);
    });
    state.sharing.forget(&mut inode);
    state.space.used -= inode.size.stored;
    state.changes.mark_deleted(ino, &inode);
}

/// Counts a descriptor as closed. Closing cannot wait, so a deletion that has to is left for later.
pub fn close(state: &mut State, ino: Ino) {
    // The last descriptor here need not be the last in a cluster.
    let is_last = state.cache.held(ino).opens == 1 && replica::may_change(state, ino);
    if is_last && state.versions.is_rewritten(ino) {
        crate::sharing::seals::make(state, ino);
    }

    state.cache.held(ino).opens -= 1;
    release(state, ino);
}

/// Follows the end of a use of an inode, and deletes it if it has neither name nor use left.
pub fn release(state: &mut State, ino: Ino) {
    let unused =
        state.cache.peek(ino).is_some_and(|inode| inode.opens == 0 && inode.attrs.nlink == 0);
    if unused && !state.mirror.knows(ino) {
        state.changes.doomed.push(ino);
        let _ = delete_next(state);
    }
}

fn delete_next(state: &mut State) -> Step<()> {
    admit(state, Need { cost: Cost::DELETE, growth: Growth::Frees, ..Need::default() })?;
    if let Some(ino) = state.changes.doomed.pop() {
        delete(state, ino);
    }
    Ok(())
}

pub fn is_due(state: &State) -> bool {
    !state.changes.doomed.is_empty()
}

pub async fn reap(engine: &Engine) -> Result<(), Errno> {
    while is_due(&engine.state()) {
        if engine.run(delete_next).await.is_err() {
            // The next start deletes them.
            engine.state().changes.doomed.clear();
        }
        engine.reactor.breathe().await;
    }
    Ok(())
}
