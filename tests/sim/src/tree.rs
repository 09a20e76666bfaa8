//! Everything that a running file system shows, read through its interface.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use format::{BLOCK, BLOCK_BYTES, Ino, Kind, MAX_FILE_SIZE, Open, Stat};
use runtime::{Errno, MAX_IO, OpenFile};

use crate::client::Client;
use crate::op::{Block, Text, User, Xattrs};

/// Files may hold data anywhere below this offset.
const NEAR: u64 = 64 << 20;
/// And around these, where narrow arithmetic would overflow.
pub const FAR: [u64; 3] = [1 << 32, 1 << 44, MAX_FILE_SIZE + 1];
const CHUNK: u64 = MAX_IO as u64;

/// Whether data written to `range` would be found. A sparse file is too long to read whole.
pub fn is_observable(range: Range<u64>) -> bool {
    let around = |far: &u64| far - CHUNK / 2 <= range.start && range.end <= far + CHUNK / 2;
    range.end <= NEAR || FAR.iter().any(around)
}

#[derive(Clone, PartialEq, Eq)]
pub struct Seen {
    pub stat: Stat,
    pub target: Text,
    pub xattrs: Xattrs,
    pub entries: BTreeMap<Text, u64>,
    /// The blocks that are not all zeros.
    pub blocks: BTreeMap<u64, Block>,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Tree {
    pub nodes: BTreeMap<u64, Seen>,
    /// What could not be read, or only in part.
    pub unreadable: Vec<(Text, Errno)>,
}

impl Tree {
    /// Walks the file system, and checks that what it says of itself adds up.
    pub async fn read(client: &Client) -> Result<Tree, String> {
        let (mut tree, mut names) = (Tree::default(), BTreeMap::<u64, u32>::new());
        let mut pending = vec![(Text::default(), Ino::ROOT, Kind::Dir, Ino::ROOT)];
        while let Some((path, ino, kind, parent)) = pending.pop() {
            *names.entry(ino.0).or_default() += if kind == Kind::Dir { 2 } else { 1 };
            *names.entry(parent.0).or_default() += u32::from(kind == Kind::Dir && ino != Ino::ROOT);
            if tree.nodes.contains_key(&ino.0) {
                ensure!(kind != Kind::Dir, "the directory {path:?} has a second name");
                continue;
            }
            let (seen, kinds) = match look(client, &path).await {
                Ok(found) => found,
                Err(errno) => {
                    tree.unreadable.push((path, errno));
                    continue;
                }
            };
            let Stat { attrs, size, .. } = seen.stat;
            let sized = match kind {
                Kind::File => (least_stored(&seen.blocks)..=size.len.next_multiple_of(BLOCK_BYTES))
                    .contains(&size.stored),
                Kind::Dir => size.len == seen.entries.len() as u64 && attrs.parent == parent,
                _ => size.len == seen.target.0.len() as u64,
            };
            let fits = sized && (seen.stat.ino, attrs.kind) == (ino, kind);
            ensure!(fits, "{path:?} is at odds with its entry or contents: {:?}", seen.stat);
            let entries = seen.entries.iter().zip(kinds);
            pending
                .extend(entries.map(|((name, &at), kind)| (path.join(name), Ino(at), kind, ino)));
            tree.nodes.insert(ino.0, seen);
        }
        for (ino, seen) in tree.nodes.iter().filter(|_| tree.unreadable.is_empty()) {
            ensure!(seen.stat.attrs.nlink == names[ino], "{} links to {:?}", names[ino], seen.stat);
        }
        Ok(tree)
    }

    /// As [`read`](Self::read), of a file system that has no excuse for an error.
    pub async fn read_whole(client: &Client) -> Result<Tree, String> {
        let tree = Tree::read(client).await?;
        ensure!(tree.unreadable.is_empty(), "cannot read {:?}", tree.unreadable);
        Ok(tree)
    }

    pub fn find(&self, path: &Text) -> Option<u64> {
        let mut names = path.0.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
        names.try_fold(Ino::ROOT.0, |dir, name| {
            self.nodes.get(&dir)?.entries.get(&Text(name.to_vec())).copied()
        })
    }

    /// Checks that whatever could be read of this tree is just as it is in `whole`.
    pub fn within(&self, whole: &Tree) -> Result<(), String> {
        for (ino, seen) in &self.nodes {
            let was = whole.nodes.get(ino);
            ensure!(
                was == Some(seen),
                "{:?} has changed from {:?}",
                seen.stat,
                was.map(|n| n.stat)
            );
        }
        Ok(())
    }
}

async fn look(client: &Client, path: &Text) -> Result<(Seen, Vec<Kind>), Errno> {
    let (who, path) =
        (User::Root.credentials(), if path.0.is_empty() { &b"/"[..] } else { &path.0 });
    let stat = client.fs.stat(&who, path, false).await?;
    let (target, xattrs, entries, blocks) = Default::default();
    let (mut seen, mut kinds) = (Seen { stat, target, xattrs, entries, blocks }, Vec::new());
    if stat.attrs.kind == Kind::Symlink {
        seen.target = Text(client.fs.read_link(&who, path).await?);
        return Ok((seen, kinds));
    }
    let file = client.fs.open(&who, path, Open { read: true, ..Open::default() }).await?;
    seen.xattrs = Client::xattrs(&file).await?;
    if stat.attrs.kind == Kind::File {
        seen.blocks = read_blocks(client, &file).await?;
        return Ok((seen, kinds));
    }
    for entry in Client::list(&file, 100).await? {
        seen.entries.insert(Text(entry.name), entry.target.ino.0);
        kinds.push(entry.target.kind);
    }
    Ok((seen, kinds))
}

async fn read_blocks(client: &Client, file: &OpenFile) -> Result<BTreeMap<u64, Block>, Errno> {
    let (size, mut blocks) = (file.stat().size, BTreeMap::new());
    let offsets = FAR.iter().map(|far| far - CHUNK / 2).chain((0..NEAR).step_by(MAX_IO));
    for offset in offsets.filter(|&offset| offset < size.len) {
        if size.len > NEAR && offset < NEAR && offset > 0 && least_stored(&blocks) == size.stored {
            break;
        }
        let bytes = client.read(file, offset, MAX_IO).await?;
        assert_eq!(bytes.len() as u64, CHUNK.min(size.len - offset), "a short read");
        for (index, bytes) in (offset / BLOCK_BYTES..).zip(bytes.chunks(BLOCK)) {
            let mut block = [0; BLOCK];
            if *bytes != block[..bytes.len()] {
                block[..bytes.len()].copy_from_slice(bytes);
                blocks.insert(index, Rc::new(block));
            }
        }
    }
    Ok(blocks)
}

/// The bytes that it takes to store `blocks` without their trailing zeros.
fn least_stored(blocks: &BTreeMap<u64, Block>) -> u64 {
    let len = |block: &Block| block.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    blocks.values().map(|block| format::Pointer::footprint_of(len(block))).sum()
}
