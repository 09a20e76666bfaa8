//! Making one inode the same as the donor's. It gets the donor's stamp last, and only if the donor's
//! did not change meanwhile. So whenever the node dies, equal stamps still mean equal inodes.

use std::collections::VecDeque;
use std::ops::Range;

use format::cluster::Change;
use format::cluster::catch_up::{
    Answer, Ask, Changed, Described, Digest, List, MAX_COMPARED, Piece,
};
use format::item::{self, ChunkIndex};
use format::redo::Effect;
use format::{Attrs, BLOCK, BLOCK_BYTES, Ino, Kind};
use runtime::Errno;
use runtime::replica::Syncs;

use super::{Session, compare, rows};

/// Applies effects as one operation.
async fn apply(
    session: &Session<'_>,
    effects: &[(Effect<'_>, &[u8])],
    stamp: Option<u64>,
) -> Result<(), Errno> {
    if !effects.iter().all(|(effect, _)| effect.is_valid()) {
        return Err(Errno::PROTO);
    }
    let mut changes: Vec<_> =
        effects.iter().map(|&(effect, data)| (Change::Effect(effect), data)).collect();
    changes.push((Change::End(stamp), &[]));
    changes.extend(effects.first().map(|(effect, _)| (Change::Seal(effect.subject()), &[][..])));
    session.node.replica.apply(session.donor, &changes, &mut Syncs::default()).await
}

fn bare<'a>(effects: impl IntoIterator<Item = Effect<'a>>) -> Vec<(Effect<'a>, &'a [u8])> {
    effects.into_iter().map(|effect| (effect, &[][..])).collect()
}

/// Every root starts with the same stamp, though not with the same entries.
pub async fn forget_root(session: &Session<'_>) -> Result<(), Errno> {
    let Described { attrs, len, .. } =
        session.node.replica.describe(Ino::ROOT).await?.ok_or(Errno::IO)?;
    apply(session, &bare([Effect::Attrs { ino: Ino::ROOT, attrs, entries: len }]), None).await
}

async fn describe(session: &Session<'_>, ino: Ino) -> Result<Option<Described>, Errno> {
    match session.ask(Ask::Describe(ino)).await?.0 {
        Answer::Inode(described) => Ok(described),
        _ => Err(Errno::PROTO),
    }
}

pub async fn copy(
    session: &Session<'_>,
    ino: Ino,
    mut changed: Option<Changed>,
) -> Result<(), Errno> {
    let (theirs, ours) = (describe(session, ino).await?, session.node.replica.describe(ino).await?);
    let Some(Described { attrs, len, xattrs, link }) = theirs else {
        return apply(session, &bare(ours.map(|_| Effect::Delete { ino })), None).await;
    };
    if ours.as_ref().is_some_and(|ours| ours.attrs.stamp == attrs.stamp) {
        return Ok(());
    }
    if ours.is_none() {
        let text = (attrs.kind == Kind::Symlink).then_some(Effect::Link { ino, text: &link });
        let made = [Effect::Create { ino, attrs }, Effect::Attrs { ino, attrs, entries: 0 }];
        apply(session, &bare(made.into_iter().chain(text)), None).await?;
        changed = None;
    }
    let (mut entries, old_xattrs) = ours.map(|ours| (ours.len, ours.xattrs)).unwrap_or_default();
    let covered = changed.as_ref().map_or(attrs.stamp, |changed| changed.stamp);
    match attrs.kind {
        Kind::Dir => names(session, ino, attrs, &mut entries).await?,
        Kind::File => {
            apply(session, &bare([Effect::Resize { ino, len, now: attrs.mtime }]), None).await?;
            let whole = std::iter::once(0..ChunkIndex::END.0).collect();
            for range in changed.map_or(whole, |changed| changed.pieces) {
                contents(session, ino, attrs, range).await?;
            }
        }
        _ => {}
    }
    let is_same = covered == attrs.stamp
        && describe(session, ino).await?.is_some_and(|now| now.attrs.stamp == covered);
    let xattrs = (xattrs != old_xattrs).then_some(Effect::Xattrs { ino, bytes: &xattrs });
    let last = [Effect::Attrs { ino, attrs, entries }].into_iter().chain(xattrs);
    apply(session, &bare(last), is_same.then_some(covered)).await
}

/// Keeps the directory's count of `entries` right at each step, since one that claims to be empty is not read.
async fn names(
    session: &Session<'_>,
    dir: Ino,
    attrs: Attrs,
    entries: &mut u64,
) -> Result<(), Errno> {
    compare::differences(session, List::Entries(dir), async |differences| {
        for batch in differences.chunks(32) {
            let mut effects = Vec::new();
            for row in batch {
                let target = row
                    .theirs
                    .as_deref()
                    .map(item::decode_entry)
                    .transpose()
                    .map_err(|_| Errno::PROTO)?;
                *entries =
                    (*entries + u64::from(target.is_some())).saturating_sub(row.is_here.into());
                effects.push(Effect::Entry { dir, name: &row.key, target, fresh: false });
            }
            effects.push(Effect::Attrs { ino: dir, attrs, entries: *entries });
            apply(session, &bare(effects), None).await?;
        }
        Ok(())
    })
    .await
}

async fn contents(
    session: &Session<'_>,
    ino: Ino,
    attrs: Attrs,
    mut range: Range<u64>,
) -> Result<(), Errno> {
    let (replica, mut have, mut listed) =
        (&session.node.replica, VecDeque::<(u64, Digest)>::new(), range.start);
    while !range.is_empty() {
        while have.len() < MAX_COMPARED && listed < range.end {
            let next = replica.next_piece(ino, listed..range.end).await?;
            listed = next.map_or(range.end, |index| index + 1);
            if let Some(index) = next {
                // A piece that cannot be read here differs, and so is mended.
                let mut data = Vec::new();
                let piece = replica.piece(ino, index, &mut data).await;
                have.push_back((
                    index,
                    piece.map_or([0; 16], |piece| rows::digest_of_piece(&piece, &data)),
                ));
                session.node.reactor.breathe().await;
            }
        }
        let ask =
            Ask::Pieces { ino, range: range.start..listed, have: have.iter().copied().collect() };
        let (Answer::Pieces { pieces, reached }, data) = session.ask(ask).await? else {
            return Err(Errno::PROTO);
        };
        if reached <= range.start || reached > listed {
            return Err(Errno::PROTO);
        }
        let mut data = &data[..];
        for piece in pieces {
            replace(
                session,
                ino,
                attrs,
                piece,
                data.split_off(..piece.data_len()).ok_or(Errno::PROTO)?,
            )
            .await?;
        }
        have.retain(|&(index, _)| index >= reached);
        range.start = reached;
    }
    Ok(())
}

async fn replace(
    session: &Session<'_>,
    ino: Ino,
    attrs: Attrs,
    piece: Piece,
    mut data: &[u8],
) -> Result<(), Errno> {
    let (now, mut slot) = (attrs.mtime, 0);
    let mut effects = bare([Effect::Punch { ino, chunk: piece.index, mask: u32::MAX, now }]);
    for run in piece.stored.chunk_by(|&before, _| usize::from(before) == BLOCK) {
        let (offset, len) = (
            ChunkIndex(piece.index).block(slot).0 * BLOCK_BYTES,
            run.iter().copied().map(u32::from).sum(),
        );
        let bytes = data.split_off(..len as usize).ok_or(Errno::PROTO)?;
        effects.extend((len > 0).then_some((Effect::Write { ino, offset, len, now }, bytes)));
        slot += run.len();
    }
    apply(session, &effects, None).await
}
