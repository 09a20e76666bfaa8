//! Reading inodes by number, for a node that is catching up to compare.

use std::ops::Range;
use std::rc::Rc;

use format::item::{self, CHUNK_BLOCKS, ChunkIndex, Key};
use format::{BLOCK, BLOCK_BYTES, DirEntry, Ino, Kind};
use protocol::cluster::catch_up::{Described, Piece};
use rustix::io::Errno;

use super::{Replica, Watch};
use crate::cache::fetch::{self, unreadable};
use crate::data::{holes, read};
use crate::engine::Engine;
use crate::namespace::{list, orphans, path};
use crate::reclaim;
use crate::state::{Miss, State};

/// The length of a whole piece.
pub const PIECE_BYTES: usize = CHUNK_BLOCKS * BLOCK;

/// Keeps an inode cached.
pub struct Held<'a> {
    engine: &'a Engine,
    pub ino: Ino,
}

impl Held<'_> {
    pub async fn existing(engine: &Engine, ino: Ino) -> Result<Held<'_>, Errno> {
        engine.run(|state| state.cache.inode(ino).map(|inode| inode.opens += 1)).await?;
        Ok(Held { engine, ino })
    }

    /// Gives `None` unless the inode exists, has a name and is of that kind. There is a watch, which
    /// began before the last checkpoint.
    async fn named(
        engine: &Engine,
        ino: Ino,
        kind: Option<Kind>,
    ) -> Result<Option<Held<'_>>, Errno> {
        let is_gone =
            |state: &State| state.replication.as_ref().is_some_and(|it| it.gone.contains(&ino));
        let is_cached = || engine.state().cache.peek(ino).is_some();
        if !is_cached()
            && fetch::scan(engine, Key::Inode(ino).only(), 1).await?.items.is_empty()
            && !is_cached()
        {
            return Ok(None);
        }
        let held = engine.run(|state| {
            if is_gone(state) {
                return Ok(false);
            }
            let inode = state.cache.inode(ino)?;
            let wanted = inode.attrs.nlink > 0 && kind.is_none_or(|kind| kind == inode.attrs.kind);
            inode.opens += u32::from(wanted);
            Ok(wanted)
        });
        match held.await {
            Err(_) if is_gone(&engine.state()) => Ok(None),
            held => Ok(held?.then(|| Held { engine, ino })),
        }
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let state = &mut *self.engine.state();
        state.cache.held(self.ino).opens -= 1;
        orphans::release(state, self.ino);
    }
}

/// What a node is compared by. All but the first need a watch.
impl Replica {
    /// Starts to note what changes, and checkpoints.
    pub async fn watch(&self) -> Result<Watch, Errno> {
        let watch = Watch(Rc::default());
        self.replication().watches.push(Rc::downgrade(&watch.0));
        self.duty(reclaim::settle(&self.engine)).await.map(|()| watch)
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

    /// Runs `read` while the inode is held, unless it does not exist, has no name or is of another kind.
    async fn with<T>(
        &self,
        ino: Ino,
        kind: Option<Kind>,
        read: impl AsyncFnOnce(&Engine) -> Result<T, Errno>,
    ) -> Result<Option<T>, Errno> {
        self.duty(async {
            let Some(_held) = Held::named(&self.engine, ino, kind).await? else { return Ok(None) };
            read(&self.engine).await.map(Some)
        })
        .await
    }

    /// An inode, if it exists and has a name.
    pub async fn describe(&self, ino: Ino) -> Result<Option<Described>, Errno> {
        let describe = |state: &mut State| {
            let inode = state.cache.held(ino);
            let (attrs, len) = (inode.attrs, inode.size.len);
            let xattrs = inode.xattrs.as_deref().ok_or(Miss::Xattrs(ino))?.to_vec();
            let link =
                if attrs.kind == Kind::Symlink { path::read_link(state, ino)? } else { Vec::new() };
            Ok((attrs.nlink > 0).then_some(Described { attrs, len, xattrs, link }))
        };
        Ok(self.with(ino, None, async |engine| engine.run(describe).await).await?.flatten())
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
        let next = self
            .with(ino, Some(Kind::File), async |engine| holes::next_chunk(engine, ino, from).await);
        Ok(next.await?.flatten().map(|index| index.0).filter(|index| range.contains(index)))
    }

    /// Appends the data of a piece to `out`.
    pub async fn piece(&self, ino: Ino, index: u64, out: &mut Vec<u8>) -> Result<Piece, Errno> {
        let (mut piece, index) = (Piece { index, stored: [0; CHUNK_BLOCKS] }, ChunkIndex(index));
        let read = async |engine: &Engine| {
            let bytes =
                read::read(engine, ino, index.block(0).0 * BLOCK_BYTES, self.buffers.take())
                    .await?;
            let cut = |state: &mut State| {
                state.cache.use_chunk(ino, index)?;
                let mapping = state.cache.held(ino).mapping(index);
                for (slot, block) in bytes.chunks(BLOCK).enumerate() {
                    let stored =
                        state.pages.len_of(ino, index.block(slot), mapping).min(block.len());
                    piece.stored[slot] = stored as u16;
                    out.extend_from_slice(&block[..stored]);
                }
                Ok(())
            };
            engine.run(cut).await
        };
        self.with(ino, Some(Kind::File), read).await?;
        Ok(piece)
    }
}
