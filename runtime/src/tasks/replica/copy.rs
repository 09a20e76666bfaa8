//! Reading inodes by number, for a node that is catching up to compare.

use std::ops::Range;

use format::item::{self, CHUNK_BLOCKS, ChunkIndex, Key};
use format::{BLOCK, BLOCK_BYTES, DirEntry, Ino, Kind};
use protocol::cluster::catch_up::{Described, Piece};
use rustix::io::Errno;

use super::Replica;
use super::pin::PinnedInode;
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::namespace::path;
use crate::store::replication::Watch;
use crate::store::stall::Miss;
use crate::tasks::engine::Engine;
use crate::tasks::fetch::{self, unreadable};
use crate::tasks::read::{self};
use crate::tasks::run::run;
use crate::tasks::{contents, list, settle};

/// What a node is compared by. All but the first need a watch.
impl Replica {
    /// Starts to note what changes, and checkpoints.
    pub async fn watch(&self) -> Result<Watch, Errno> {
        let watch = self.replication().watch();
        self.duty(settle::settle(&self.engine)).await.map(|()| watch)
    }

    /// The next inodes from `from` on, as of some checkpoint since the watch began, with their
    /// stamps. None only at the end.
    pub async fn stamps(&self, mut from: Ino) -> Result<Vec<(Ino, u64)>, Errno> {
        let mut stamps = Vec::new();
        while stamps.is_empty() && from < Ino::END {
            let keys = Key::Inode(from).encode()..Key::Inode(Ino::END).encode();
            let scanned = self.duty(fetch::scan(&self.engine, keys, 256)).await?;
            for (key, value) in &scanned.items {
                if let Key::Inode(ino) = Key::decode(key).map_err(unreadable)? {
                    let (attrs, _) = item::decode_inode(value).map_err(unreadable)?;
                    stamps.extend((attrs.nlink > 0).then_some((ino, attrs.stamp)));
                }
            }
            // The rest of a large file or directory is jumped over.
            let last = scanned.items.last().and_then(|(key, _)| Key::owner(key));
            from = last.map_or(Ino::END, |last| Ino(last.0 + 1));
            self.engine.reactor.breathe().await;
        }
        Ok(stamps)
    }

    /// Runs `read` while the inode is held, unless it does not exist, has no name or is of another
    /// kind.
    async fn with<T>(
        &self,
        ino: Ino,
        kind: Option<Kind>,
        read: impl AsyncFnOnce(&Engine) -> Result<T, Errno>,
    ) -> Result<Option<T>, Errno> {
        self.duty(async {
            let Some(_held) = PinnedInode::named(&self.engine, ino, kind).await? else {
                return Ok(None);
            };
            read(&self.engine).await.map(Some)
        })
        .await
    }

    /// An inode, if it exists and has a name.
    pub async fn describe(&self, ino: Ino) -> Result<Option<Described>, Errno> {
        let describe = |files: &mut Files<'_>, cx: &mut Context<'_>| {
            let inode = files.metadata.held(ino);
            let (attrs, len) = (inode.attrs, inode.size.len);
            let xattrs = inode.xattrs().ok_or(Miss::Xattrs(ino))?.to_vec();
            let link = if attrs.kind == Kind::Symlink {
                path::read_link(files, cx, ino)?
            } else {
                Vec::new()
            };
            Ok((attrs.nlink > 0).then_some(Described { attrs, len, xattrs, link }))
        };
        Ok(self
            .with(ino, None, async |engine| run(engine, Role::Runtime, describe).await)
            .await?
            .flatten())
    }

    /// The next entries of a directory. None only at the end.
    pub async fn entries(&self, dir: Ino, after: &[u8]) -> Result<Vec<DirEntry>, Errno> {
        let entries = self
            .with(dir, Some(Kind::Dir), async |engine| list::list(engine, dir, after, 256).await);
        Ok(entries.await?.unwrap_or_default())
    }

    /// The first piece of a file among `range` that may hold data.
    pub async fn next_piece(&self, ino: Ino, range: Range<u64>) -> Result<Option<u64>, Errno> {
        let from = ChunkIndex(range.start);
        let next = self.with(ino, Some(Kind::File), async |engine| {
            contents::next_chunk(engine, ino, from).await
        });
        Ok(next.await?.flatten().map(|index| index.0).filter(|index| range.contains(index)))
    }

    /// Appends the data of a piece to `out`.
    pub async fn piece(&self, ino: Ino, index: u64, out: &mut Vec<u8>) -> Result<Piece, Errno> {
        let (mut piece, index) = (Piece { index, stored: [0; CHUNK_BLOCKS] }, ChunkIndex(index));
        let read = async |engine: &Engine| {
            let bytes = read::read(
                engine,
                &self.plans,
                Role::Runtime,
                ino,
                index.block(0).0 * BLOCK_BYTES,
                self.buffers.take(),
            )
            .await?;
            let cut = |files: &mut Files<'_>, cx: &mut Context<'_>| {
                files.metadata.use_chunk(ino, index, cx.lease())?;
                let mapping = files.metadata.held(ino).blocks.mapping(index);
                for (slot, block) in bytes.chunks(BLOCK).enumerate() {
                    let stored =
                        files.pages.len_of(ino, index.block(slot), mapping).min(block.len());
                    piece.stored[slot] = stored as u16;
                    out.extend_from_slice(&block[..stored]);
                }
                Ok(())
            };
            run(engine, Role::Runtime, cut).await
        };
        self.with(ino, Some(Kind::File), read).await?;
        Ok(piece)
    }
}
