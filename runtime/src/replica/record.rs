//! Taking note of each change: in the inode's stamp, for the nodes that are catching up and, if it
//! is this node's own, in the outbox.

use std::ops::Range;

use format::redo::Effect;
use format::{BLOCK_BYTES, Ino, Time};
use protocol::cluster::Change;

use super::guard::Pass;
use super::{Replication, apply};
use crate::data::spans;
use crate::state::State;

impl Replication {
    pub(super) fn own(&mut self, ino: Ino) {
        if self.owned.insert(ino) {
            self.ages.push_back(ino);
        }
    }

    /// Tells the watches that `ino` now has `stamp`, and how it came by that.
    pub(super) fn tell(&mut self, ino: Ino, stamp: u64, effect: Option<&Effect<'_>>) {
        self.watches.retain(|watch| {
            watch.upgrade().inspect(|it| it.borrow_mut().note(ino, stamp, effect)).is_some()
        });
    }
}

/// Follows an effect that has been made.
pub fn note(state: &mut State, effect: Effect<'_>) {
    put(state, effect, 0);
}

/// Follows a write of `bytes`, which are in pages.
pub fn note_write(state: &mut State, ino: Ino, bytes: Range<u64>, now: Time) {
    let (offset, len) = (bytes.start, (bytes.end - bytes.start) as usize);
    let space = spans(offset, len).count() as u64 * BLOCK_BYTES;
    if put(state, Effect::Write { ino, offset, len: len as u32, now }, space - len as u64)
        && let Some(replication) = &mut state.replication
    {
        // From the pages, since the caller's bytes may have changed.
        for span in spans(offset, len) {
            replication
                .outbox
                .open
                .extend_from_slice(&state.pages.get(ino, span.block).bytes[span.within]);
        }
    }
}

/// Says whether the effect has gone into the outbox.
fn put(state: &mut State, effect: Effect<'_>, extra: u64) -> bool {
    let State { cache, replication: Some(replication), .. } = state else { return false };
    let (ino, stamp) = (effect.subject(), replication.stamp);
    let exempt = cache.guard.as_ref().is_none_or(|guard| guard.pass == Pass::Exempt);
    let nameless = cache.peek(ino).is_some_and(|inode| {
        inode.attrs.stamp = stamp;
        inode.attrs.nlink == 0
    });
    replication.tell(ino, stamp, Some(&effect));
    if !exempt && matches!(effect, Effect::Create { .. }) {
        replication.own(ino);
    }
    if !replication.owned.contains(&ino) {
        assert!(exempt, "every change is made under a lease");
        return false;
    }
    let outbox = &mut replication.outbox;
    outbox.unended = true;
    outbox.has_entry |= matches!(effect, Effect::Entry { .. });
    // With an entry goes the last name, which every node has to hear of.
    let change = if nameless && !outbox.has_entry { Change::OfOrphan } else { Change::Effect };
    outbox.push(change(effect), extra);
    true
}

/// Follows each try of an operation.
#[inline]
pub fn end_step(state: &mut State) {
    let Some((replication, guard)) = state.replication.as_mut().zip(state.cache.guard.as_mut())
    else {
        return;
    };
    guard.pass = Pass::Exempt;
    if std::mem::take(&mut replication.outbox.unended) {
        replication.outbox.has_entry = false;
        replication.outbox.push_alone(Change::End(Some(replication.stamp)));
    }
    replication.stamp = replication.stamp.wrapping_add(1);
}

/// Follows a close or an `fsync` here.
pub fn note_seal(state: &mut State, ino: Ino) {
    state.replication.iter_mut().for_each(|it| it.outbox.push_alone(Change::Seal(ino)));
    apply::seal(state, ino);
}

/// Comes before an inode is deleted.
#[inline]
pub fn note_deleted(state: &mut State, ino: Ino) {
    let Some(replication) = &mut state.replication else { return };
    state.versions.seal(&mut state.space, ino);
    if replication.watches.is_empty() {
        replication.gone = Default::default();
    } else {
        replication.gone.insert(ino);
    }
}
