//! Reading inodes by number, for a node that is catching up to compare.

use bdev::Pool;
use format::cluster::catch_up::{Described, Piece};
use format::item::{self, CHUNK_BLOCKS, ChunkIndex, Key};
use format::{BLOCK, BLOCK_BYTES, DirEntry, Ino, Kind};
use rustix::io::Errno;

use crate::cache::fetch::{self, unreadable};
use crate::data::{holes, read};
use crate::engine::Engine;
use crate::namespace::{list, orphans, path};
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

/// The next inodes from `from` on that the drive's tree holds, with their stamps. None only at the end.
pub async fn stamps(engine: &Engine, mut from: Ino) -> Result<Vec<(Ino, u64)>, Errno> {
    let mut stamps = Vec::new();
    while stamps.is_empty() && from < Ino::END {
        let scanned =
            fetch::scan(engine, Key::Inode(from).encode()..Key::Inode(Ino::END).encode(), 256)
                .await?;
        for (key, value) in &scanned.items {
            if let Key::Inode(ino) = Key::decode(key).map_err(unreadable)? {
                let (attrs, _) = item::decode_inode(value).map_err(unreadable)?;
                stamps.extend((attrs.nlink > 0).then_some((ino, attrs.stamp)));
            }
        }
        // The rest of a large file or directory is jumped over.
        let last = scanned.items.last().and_then(|(key, _)| Key::owner(key));
        from = last.map_or(Ino::END, |last| Ino(last.0 + 1));
        engine.reactor.breathe().await;
    }
    Ok(stamps)
}

pub async fn describe(engine: &Engine, ino: Ino) -> Result<Option<Described>, Errno> {
    let Some(_held) = Held::named(engine, ino, None).await? else { return Ok(None) };
    engine
        .run(|state| {
            let inode = state.cache.held(ino);
            let (attrs, len) = (inode.attrs, inode.size.len);
            let xattrs = inode.xattrs.as_deref().ok_or(Miss::Xattrs(ino))?.to_vec();
            let link =
                if attrs.kind == Kind::Symlink { path::read_link(state, ino)? } else { Vec::new() };
            Ok((attrs.nlink > 0).then_some(Described { attrs, len, xattrs, link }))
        })
        .await
}

pub async fn entries(engine: &Engine, dir: Ino, after: &[u8]) -> Result<Vec<DirEntry>, Errno> {
    let Some(_held) = Held::named(engine, dir, Some(Kind::Dir)).await? else {
        return Ok(Vec::new());
    };
    list::list(engine, dir, after, 256).await
}

/// The first piece among `range` that may hold data.
pub async fn next_piece(
    engine: &Engine,
    ino: Ino,
    range: std::ops::Range<u64>,
) -> Result<Option<u64>, Errno> {
    let Some(_held) = Held::named(engine, ino, Some(Kind::File)).await? else { return Ok(None) };
    let next = holes::next_chunk(engine, ino, ChunkIndex(range.start)).await?;
    Ok(next.map(|index| index.0).filter(|index| range.contains(index)))
}

/// Appends the data of a piece to `out`.
pub async fn piece(
    engine: &Engine,
    buffers: &Pool,
    ino: Ino,
    index: u64,
    out: &mut Vec<u8>,
) -> Result<Piece, Errno> {
    let (mut piece, index) = (Piece { index, stored: [0; CHUNK_BLOCKS] }, ChunkIndex(index));
    let Some(_held) = Held::named(engine, ino, Some(Kind::File)).await? else { return Ok(piece) };
    let bytes = read::read(engine, ino, index.block(0).0 * BLOCK_BYTES, buffers.take()).await?;
    engine
        .run(|state| {
            state.cache.use_chunk(ino, index)?;
            let mapping = state.cache.held(ino).mapping(index);
            for (slot, block) in bytes.chunks(BLOCK).enumerate() {
                let stored = state.pages.len_of(ino, index.block(slot), mapping).min(block.len());
                piece.stored[slot] = stored as u16;
                out.extend_from_slice(&block[..stored]);
            }
            Ok(piece)
        })
        .await
}
