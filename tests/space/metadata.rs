//! A full metadata region stops new names and scattered blocks. It stops neither overwrites nor
//! modest appends, and never deletions.

use std::cell::Cell;

use format::xattrs::Request;
use format::{BLOCK, BLOCK_BYTES, Kind, Node, Open};
use futures_lite::future;
use runtime::{Errno, OpenFile};

use crate::rig::{GIB, MIB, ROOT, Rig, Setup};
use crate::stamped::{Load, Stamped};

#[derive(Clone, Copy, Debug)]
enum Filler {
    Files,
    Directories,
    Links,
    Symlinks,
    Xattrs,
    SparseBlocks,
}

impl Filler {
    async fn add(self, rig: &Rig, target: &OpenFile, nth: u64) -> Result<(), Errno> {
        let name = format!("/{nth:0100}").into_bytes();
        let make = async || rig.fs.make(&ROOT, &name, Node::new(Kind::File, 0o600)).await;
        match self {
            Filler::Files => make().await,
            Filler::Directories => rig.fs.mkdir(&ROOT, &name, 0o700).await,
            Filler::Links => rig.fs.link(&ROOT, b"/target", &name).await,
            Filler::Symlinks => rig.fs.symlink(&ROOT, b"target", &name).await,
            Filler::Xattrs => {
                make().await?;
                let set = Request::Set { name: b"user.a", value: &[1; 3000], exists: None };
                rig.fs.xattrs(&ROOT, &name, set).await.map(drop)
            }
            Filler::SparseBlocks => target.write(Some((nth + 1) * GIB), b"x").await.map(drop),
        }
    }

    /// Adds until that is refused.
    async fn fill(self, rig: &Rig) {
        let (target, mut nth) = (rig.open("/target").await.unwrap(), 0);
        let refusal = loop {
            match self.add(rig, &target, nth).await {
                Ok(()) => nth += 1,
                Err(errno) => break errno,
            }
        };
        assert_eq!(refusal, Errno::NOSPC, "{self:?}");
        assert!(rig.space().metadata_free_bytes < 64 * BLOCK_BYTES, "{self:?}");
    }
}

async fn delete_everything(rig: &Rig) {
    let how = Open { read: true, ..Open::default() };
    let root = rig.fs.open(&ROOT, b"/", how).await.unwrap();
    while let Some(entry) = root.read_dir(b"", 1).await.unwrap().pop() {
        match entry.target.kind {
            Kind::Dir => rig.fs.rmdir(&ROOT, &entry.name).await.unwrap(),
            _ => rig.fs.unlink(&ROOT, &entry.name).await.unwrap(),
        }
    }
}

#[test]
fn whatever_fills_the_region_files_can_still_be_written_and_deleted() {
    use Filler::*;
    for filler in [Files, Directories, Links, Symlinks, Xattrs, SparseBlocks] {
        Setup::of(48 * MIB).run(async |rig| {
            let blocks = rig.space().free_bytes / BLOCK_BYTES / 3;
            let (table, log) = (rig.open("/table").await.unwrap(), rig.open("/log").await.unwrap());
            table.allocate(0, blocks * BLOCK_BYTES, false).await.unwrap();
            filler.fill(rig).await;
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..2000 {
                let at = random.u64(..blocks) * BLOCK_BYTES;
                assert_eq!(table.write(Some(at), &[1; BLOCK]).await.err(), None, "{filler:?}");
                assert_eq!(log.write(None, &[2; BLOCK]).await.err(), None, "{filler:?}");
            }
            drop((table, log));
            rig.restart().await;
            delete_everything(rig).await;
            rig.fs.checkpoint().await.unwrap();
            assert_eq!(rig.space().free_bytes, rig.space().total_bytes);
        });
    }
}

/// Appends to empty files go past where the first release stopped every change.
#[test]
fn overwrites_and_collection_go_on_once_even_appends_are_refused() {
    Setup::of(64 * MIB).run(async |rig| {
        let mut file = Stamped::fill(rig, "/file", 90).await;
        Filler::Files.fill(rig).await;
        let mut nth = 0;
        let refusal = loop {
            match rig.open(&format!("/{nth:0100}")).await.unwrap().write(None, b"x").await {
                Ok(_) => nth += 1,
                Err(errno) => break errno,
            }
        };
        assert_eq!(refusal, Errno::NOSPC);
        assert!(nth > 0 && rig.space().free_bytes > MIB);
        rig.restart().await;
        file.overwrite(rig, Load { skew: 0.0, write_blocks: 1, sync_one_in: 100 }, 3).await;
        file.verify(rig).await;
        assert!(rig.fs.status().gc.moved_blocks > 0);
        delete_everything(rig).await;
    });
}

#[test]
fn a_new_name_is_refused_while_overwrites_keep_coming() {
    Setup { jitter: Some(1), ..Setup::of(32 * MIB) }.run(async |rig| {
        let table = rig.open("/table").await.unwrap();
        table.allocate(0, MIB, false).await.unwrap();
        let full = Cell::new(false);
        let fill = async {
            Filler::Directories.fill(rig).await;
            full.set(true);
        };
        let overwrite = async {
            for nth in (0..).take_while(|_| !full.get()) {
                assert!(nth < 200_000, "the new name waits for ever");
                table.write(Some(nth % 256 * BLOCK_BYTES), &[1; BLOCK]).await.unwrap();
                rig.reactor.sleep(std::time::Duration::from_micros(20)).await;
            }
        };
        future::zip(fill, overwrite).await;
    });
}
