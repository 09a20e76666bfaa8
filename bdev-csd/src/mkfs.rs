//! Making a file system, and telling what a device holds beforehand.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, until_deadline};
use format::item::{self, Key};
use format::page::PageRef;
use format::{
    Attrs, BLOCK, BLOCK_BYTES, Ino, Kind, Layout, Size, Superblock, SuperblockError, Time,
};
use reactor::Handle;

use crate::error::Error;
use crate::media::Media;
use crate::space_map::SpaceMap;
use crate::volume::Volume;

/// What a device holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// Only this byte, as far as was looked. A new drive reads as all zeros or as all ones.
    Blank(u8),
    /// A csdfs file system, which may be damaged or of a newer format.
    Csdfs,
    /// Something else.
    Other,
}

/// Looks at the first and last MiB, where file systems, partition tables and RAID labels live, and
/// at the MiB from each of the offsets `elsewhere`.
pub async fn probe(reactor: &Handle, device: &dyn Bdev, elsewhere: &[u64]) -> io::Result<Contents> {
    let size = device.info().size / BLOCK_BYTES * BLOCK_BYTES;
    let len = size.min(1 << 20);
    if len == 0 {
        return Ok(Contents::Blank(0));
    }
    let read = async |offset, len: u64| {
        let once = async || device.read(offset, device.allocate(len as usize)?).await;
        until_deadline(reactor, once, |_| true).await
    };
    // These alone at first, for a file system may have an unreadable block after them.
    let pair = read(0, len.min(2 * BLOCK_BYTES)).await?;
    if pair.chunks(BLOCK).any(|block| Superblock::decode(block) != Err(SuperblockError::NotCsdfs)) {
        return Ok(Contents::Csdfs);
    }
    let fill = if pair[0] == u8::MAX { u8::MAX } else { 0 };
    for offset in [0, size].iter().chain(elsewhere) {
        let bytes = read((offset - offset % BLOCK_BYTES).min(size - len), len).await?;
        if bytes.chunks(BLOCK).any(|block| *block != [fill; BLOCK]) {
            return Ok(Contents::Other);
        }
    }
    Ok(Contents::Blank(fill))
}

/// The superblock in force on `device`.
pub async fn superblock(reactor: &Handle, device: Rc<dyn Bdev>) -> Result<Superblock, Error> {
    Ok(Media::new(reactor.clone(), device, 0)?.read_superblock().await?.0)
}

/// What a new file system is to be.
#[derive(Clone, Copy, Debug)]
pub struct NewFs {
    /// Its regions.
    pub layout: Layout,
    /// A random number, which keeps what an earlier file system left in the rings from replaying.
    pub id: u128,
    /// The owner of the root directory.
    pub uid: u32,
    /// The group of the root directory.
    pub gid: u32,
}

/// Formats `device`, whatever it holds.
pub async fn mkfs(reactor: &Handle, device: Rc<dyn Bdev>, new: NewFs) -> Result<(), Error> {
    let NewFs { layout, id, uid, gid } = new;
    let (has, needs) = (device.info().size, layout.end().offset());
    if has < needs {
        return Err(Error::CutShort { has, needs });
    }
    let media = Rc::new(Media::new(reactor.clone(), device, 0)?);

    // Whatever was here stops being recognised before any of it is overwritten.
    let mut zero = media.block();
    zero.fill(0);
    media.device.write(0, &vec![zero.freeze(); 64]).await?;
    media.flush().await?;

    let now = Time::from(reactor.wall_clock());
    let attrs = Attrs {
        kind: Kind::Dir,
        mode: 0o755,
        uid,
        gid,
        nlink: 2,
        parent: Ino::ROOT,
        device: 0,
        atime: now,
        mtime: now,
        ctime: now,
        stamp: 0,
    };
    let mut root = Vec::new();
    item::encode_inode(&mut root, &attrs, Size::default());

    let superblock = Superblock {
        id,
        generation: 0,
        layout,
        epoch: 0,
        cursors: Default::default(),
        root: PageRef { page: 0, crc: 0 },
        next_ino: Ino(Ino::ROOT.0 + 1),
        space_map_crc: 0,
        logs: 0,
        published: 0,
        owner: Default::default(),
        write_features: 0,
        membership: Default::default(),
    };
    let volume = Volume::new(media, superblock, SpaceMap::empty(layout), 0);
    let mut update = volume.update();
    update.next.root = volume.tree.plant(Key::Inode(Ino::ROOT), &root).await?;
    update.finish().await.map(drop)
}
