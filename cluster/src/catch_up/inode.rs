//! Making one inode the same as the donor's. It gets the donor's stamp last, and only if the donor's
//! did not change meanwhile. So whenever the node dies, equal stamps still mean equal inodes.

use std::collections::VecDeque;
use std::ops::Range;

use format::cluster::Run;
use format::item::{self, ChunkIndex};
use format::redo::Effect;
use format::{Attrs, BLOCK, BLOCK_BYTES, Ino, Kind};
use protocol::cluster::Change;
use protocol::cluster::catch_up::{
    Answer, Ask, Changed, Described, Digest, List, MAX_COMPARED, Piece,
};
use runtime::Errno;
use runtime::replica::Syncs;
use tracing::warn;

use super::{Session, compare, rows};

/// Stands for a piece that this node cannot read. It differs from any other, so the piece is sent.
const UNREADABLE: Digest = [0; 16];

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

async fn describe(
    session: &Session<'_>,
    member: Run,
    ino: Ino,
) -> Result<Option<Described>, Errno> {
    match session.ask_of(member, Ask::Describe(ino)).await?.0 {
        Answer::Inode(described) => Ok(described),
        _ => Err(Errno::PROTO),
    }
}

pub async fn copy(
    session: &Session<'_>,
    ino: Ino,
    mut changed: Option<Changed>,
) -> Result<(), Errno> {
    let theirs = describe(session, session.donor, ino).await?;
    let ours = session.node.replica.describe(ino).await?;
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
        && describe(session, session.donor, ino)
            .await?
            .is_some_and(|now| now.attrs.stamp == covered);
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
                let mut data = Vec::new();
                let digest = match replica.piece(ino, index, &mut data).await {
                    Err(Errno::IO) => {
                        let piece = rows::describe_piece(ino, index);
                        warn!(
                            event = "damaged",
                            "{piece} is damaged on this node, and is copied anew"
                        );
                        UNREADABLE
                    }
                    read => rows::digest_of_piece(&read?, &data),
                };
                have.push_back((index, digest));
                session.node.reactor.breathe().await;
            }
        }
        let ask =
            Ask::Pieces { ino, range: range.start..listed, have: have.iter().copied().collect() };
        let (Answer::Pieces { pieces, reached, damaged }, data) = session.ask(ask).await? else {
            return Err(Errno::PROTO);
        };
        if reached <= range.start || reached > listed || damaged.is_some_and(|it| it != reached - 1)
        {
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
        if let Some(index) = damaged {
            let (piece, data) = from_another(session, ino, attrs.stamp, index).await?;
            replace(session, ino, attrs, piece, &data).await?;
        }
        have.retain(|&(index, _)| index >= reached);
        range.start = reached;
    }
    Ok(())
}

/// Gets a piece that is damaged on the donor from any other member that has the file at `stamp`.
async fn from_another(
    session: &Session<'_>,
    ino: Ino,
    stamp: u64,
    index: u64,
) -> Result<(Piece, Vec<u8>), Errno> {
    let node = session.node;
    let chain = node.membership.borrow().record().map(|record| record.chain.clone());
    let is_other = |run| run != session.donor && node.net.borrow().is_up(run);
    for member in chain.into_iter().flatten().filter(|member| is_other(member.run)) {
        if let Ok(Some(found)) = from_member(session, member.run, ino, stamp, index).await {
            let (piece, name) = (rows::describe_piece(ino, index), member.name);
            warn!(event = "damaged", "{piece} is damaged on the donor, and was copied from {name}");
            return Ok(found);
        }
    }
    Err(Errno::REMOTEIO)
}

async fn from_member(
    session: &Session<'_>,
    member: Run,
    ino: Ino,
    stamp: u64,
    index: u64,
) -> Result<Option<(Piece, Vec<u8>)>, Errno> {
    // A member begins only in an active epoch, and this node's first is not active before it is whole.
    if !session.stand_ins.borrow().contains(&member) && session.node.epoch.get() == 0 {
        session.ask_of(member, Ask::Begin(session.epoch)).await?;
        session.stand_ins.borrow_mut().push(member);
    }
    let has_stamp = async || {
        describe(session, member, ino).await.map(|it| it.is_some_and(|it| it.attrs.stamp == stamp))
    };
    if !has_stamp().await? {
        return Ok(None);
    }
    let ask = Ask::Pieces { ino, range: index..index + 1, have: vec![(index, UNREADABLE)] };
    let (Answer::Pieces { pieces, .. }, data) = session.ask_of(member, ask).await? else {
        return Err(Errno::PROTO);
    };
    match pieces[..] {
        [piece] if piece.index == index && has_stamp().await? => Ok(Some((piece, data))),
        _ => Ok(None),
    }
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
