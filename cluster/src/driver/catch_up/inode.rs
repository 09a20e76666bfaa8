//! Making one inode the same as the donor's. It gets the donor's stamp last, and only if the donor's
//! did not change meanwhile. So whenever the node dies, equal stamps still mean equal inodes.

use std::ops::Range;

use format::item::{self, ChunkIndex};
use format::redo::Effect;
use format::{Attrs, BLOCK, BLOCK_BYTES, Ino, Kind};
use protocol::cluster::Change;
use protocol::cluster::catch_up::{Answer, Changed, Described, Digest, List, Piece};
use reactor::Handle;
use runtime::Errno;
use runtime::replica::{Replica, Syncs};
use tracing::warn;

use super::rows;
use super::source::Source;
use crate::catch_up::compare::{PieceCursor, UNREADABLE, digest_of_piece};

/// Pairs effects that carry no data with none.
fn bare<'a>(effects: impl IntoIterator<Item = Effect<'a>>) -> Vec<(Effect<'a>, &'a [u8])> {
    effects.into_iter().map(|effect| (effect, &[][..])).collect()
}

pub struct Copier<'a> {
    reactor: &'a Handle,
    replica: &'a Replica,
    source: &'a Source<'a>,
}

impl<'a> Copier<'a> {
    pub fn new(reactor: &'a Handle, replica: &'a Replica, source: &'a Source<'a>) -> Copier<'a> {
        Copier { reactor, replica, source }
    }

    /// Applies effects as one operation.
    async fn apply(
        &self,
        effects: &[(Effect<'_>, &[u8])],
        stamp: Option<u64>,
    ) -> Result<(), Errno> {
        if !effects.iter().all(|(effect, _)| effect.is_valid()) {
            return Err(Errno::PROTO);
        }
        let mut changes: Vec<_> =
            effects.iter().map(|&(effect, data)| (Change::Effect(effect), data)).collect();
        changes.push((Change::End(stamp), &[]));
        changes
            .extend(effects.first().map(|(effect, _)| (Change::Seal(effect.subject()), &[][..])));
        self.replica.apply(self.source.donor(), &changes, &mut Syncs::default()).await
    }

    /// Gives the root a new stamp. Every root starts with the same one, whatever its entries.
    pub async fn restamp_root(&self) -> Result<(), Errno> {
        let Described { attrs, len, .. } =
            self.replica.describe(Ino::ROOT).await?.ok_or(Errno::IO)?;
        self.apply(&bare([Effect::Attrs { ino: Ino::ROOT, attrs, entries: len }]), None).await
    }

    /// Copies an inode, or only the pieces that have `changed`, or deletes it if the donor lacks it.
    pub async fn copy(&self, ino: Ino, mut changed: Option<Changed>) -> Result<(), Errno> {
        let theirs = self.source.describe(self.source.donor(), ino).await?;
        let ours = self.replica.describe(ino).await?;
        let Some(Described { attrs, len, xattrs, link }) = theirs else {
            return self.apply(&bare(ours.map(|_| Effect::Delete { ino })), None).await;
        };
        if ours.as_ref().is_some_and(|ours| ours.attrs.stamp == attrs.stamp) {
            return Ok(());
        }
        if ours.is_none() {
            let text = (attrs.kind == Kind::Symlink).then_some(Effect::Link { ino, text: &link });
            let made = [Effect::Create { ino, attrs }, Effect::Attrs { ino, attrs, entries: 0 }];
            self.apply(&bare(made.into_iter().chain(text)), None).await?;
            changed = None;
        }
        let (mut entries, old_xattrs) =
            ours.map(|ours| (ours.len, ours.xattrs)).unwrap_or_default();
        let covered = changed.as_ref().map_or(attrs.stamp, |changed| changed.stamp);
        match attrs.kind {
            Kind::Dir => self.names(ino, attrs, &mut entries).await?,
            Kind::File => {
                self.apply(&bare([Effect::Resize { ino, len, now: attrs.mtime }]), None).await?;
                let whole = std::iter::once(0..ChunkIndex::END.0).collect();
                for range in changed.map_or(whole, |changed| changed.pieces) {
                    self.contents(ino, attrs, range).await?;
                }
            }
            _ => {}
        }
        let is_same = covered == attrs.stamp
            && self.source.has_stamp(self.source.donor(), ino, covered).await?;
        let xattrs = (xattrs != old_xattrs).then_some(Effect::Xattrs { ino, bytes: &xattrs });
        let last = [Effect::Attrs { ino, attrs, entries }].into_iter().chain(xattrs);
        self.apply(&bare(last), is_same.then_some(covered)).await
    }

    /// Copies a directory's names. Its count of `entries` is kept right at each step, since a
    /// directory that claims to be empty is not read.
    async fn names(&self, dir: Ino, attrs: Attrs, entries: &mut u64) -> Result<(), Errno> {
        self.source
            .differences(self.replica, List::Entries(dir), async |differences| {
                for batch in differences.chunks(32) {
                    let mut effects = Vec::new();
                    for row in batch {
                        let target = row
                            .theirs
                            .as_deref()
                            .map(item::decode_entry)
                            .transpose()
                            .map_err(|_| Errno::PROTO)?;
                        *entries = (*entries + u64::from(target.is_some()))
                            .saturating_sub(row.is_here.into());
                        effects.push(Effect::Entry { dir, name: &row.key, target, fresh: false });
                    }
                    effects.push(Effect::Attrs { ino: dir, attrs, entries: *entries });
                    self.apply(&bare(effects), None).await?;
                }
                Ok(())
            })
            .await
    }

    async fn contents(&self, ino: Ino, attrs: Attrs, range: Range<u64>) -> Result<(), Errno> {
        let mut cursor = PieceCursor::new(range);
        while !cursor.is_done() {
            while let Some(unlisted) = cursor.unlisted() {
                cursor.list(self.first_piece(ino, unlisted).await?);
            }
            let answer = self.source.ask(cursor.request(ino)).await?;
            let (Answer::Pieces { pieces, reached, damaged }, data) = answer else {
                return Err(Errno::PROTO);
            };
            cursor.advance(reached, damaged)?;
            let mut data = &data[..];
            for piece in pieces {
                let bytes = data.split_off(..piece.data_len()).ok_or(Errno::PROTO)?;
                self.replace(ino, attrs, piece, bytes).await?;
            }
            if let Some(index) = damaged {
                let (piece, data) = self.source.piece_from_another(ino, attrs.stamp, index).await?;
                self.replace(ino, attrs, piece, &data).await?;
            }
        }
        Ok(())
    }

    /// The index and the digest of this node's first piece of a file among `range`.
    async fn first_piece(
        &self,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Option<(u64, Digest)>, Errno> {
        let Some(index) = self.replica.next_piece(ino, range).await? else { return Ok(None) };
        let mut data = Vec::new();
        let digest = match self.replica.piece(ino, index, &mut data).await {
            Err(Errno::IO) => {
                let piece = rows::describe_piece(ino, index);
                warn!(event = "damaged", "{piece} is damaged on this node, and is copied anew");
                UNREADABLE
            }
            read => digest_of_piece(&read?, &data),
        };
        self.reactor.breathe().await;
        Ok(Some((index, digest)))
    }

    async fn replace(
        &self,
        ino: Ino,
        attrs: Attrs,
        piece: Piece,
        mut data: &[u8],
    ) -> Result<(), Errno> {
        let (now, mut slot) = (attrs.mtime, 0);
        let mut effects = bare([Effect::Punch { ino, chunk: piece.index, mask: u32::MAX, now }]);
        for run in piece.stored.chunk_by(|&before, _| usize::from(before) == BLOCK) {
            let offset = ChunkIndex(piece.index).block(slot).0 * BLOCK_BYTES;
            let len = run.iter().copied().map(u32::from).sum();
            let bytes = data.split_off(..len as usize).ok_or(Errno::PROTO)?;
            effects.extend((len > 0).then_some((Effect::Write { ino, offset, len, now }, bytes)));
            slot += run.len();
        }
        self.apply(&effects, None).await
    }
}
