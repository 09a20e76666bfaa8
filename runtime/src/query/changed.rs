//! The inodes that the drive's tree does not hold as they are now.

use format::{Ino, Seq};

use crate::cache::Inode;
use crate::engine::Engine;
use crate::state::State;

/// Every inode with a change that has not been checkpointed, and some that had one.
#[derive(Default)]
pub struct Changed(Vec<Ino>);

impl Changed {
    pub fn note(&mut self, ino: Ino, inode: &mut Inode) {
        if !std::mem::replace(&mut inode.noted, true) {
            self.0.push(ino);
        }
    }
}

pub fn is_pending(inode: &Inode, checkpointed: Seq) -> bool {
    inode.tenure.pinned_until > checkpointed || inode.content.is_changed()
}

/// The inodes that a query may not take from the tree: those, and the files being rewritten.
pub fn all(state: &State) -> Vec<Ino> {
    let mut all = Vec::with_capacity(count(state));
    all.extend(state.changes.inodes.0.iter().copied().chain(state.versions.rewritten()));
    all
}

/// The most inodes that [`all`] gives.
pub fn count(state: &State) -> usize {
    state.changes.inodes.0.len() + state.versions.count()
}

/// Drops what a checkpoint has dealt with. The list stays whole until the new one is.
pub async fn prune(engine: &Engine) {
    let (mut kept, mut next) = (Vec::new(), 0);
    loop {
        {
            let State { changes, cache, ledger, .. } = &mut *engine.state();
            let listed = &mut changes.inodes.0;
            for &ino in listed[next..].iter().take(256) {
                if let Some(inode) = cache.peek(ino) {
                    inode.noted = is_pending(inode, ledger.checkpointed());
                    kept.extend(inode.noted.then_some(ino));
                }
                next += 1;
            }
            if next == listed.len() {
                kept.sort();
                kept.dedup();
                listed.clear();
                return listed.append(&mut kept);
            }
        }
        engine.reactor.breathe().await;
    }
}
