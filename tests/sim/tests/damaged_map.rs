//! Changes to a file whose block map lies in a damaged metadata page. What is acknowledged must
//! still be there after a restart.

use std::ops::Range;
use std::rc::Rc;

use bdev::Bdev;
use bdev::sim::{Disk, Misread, Sector, SimDevice};
use bdev_csd::{Drive, NewFs};
use format::item::{CHUNK_BLOCKS, ChunkIndex, Key};
use format::page::{Page, PageRef};
use format::{BLOCK, Ino, Layout, Open, Sizes};
use reactor::{Handle, Reactor};
use runtime::{Config, Credentials, Errno, FileSystem, OpenFile};

const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };
const BYTES: u64 = 64 << 20;
const CHUNK: u64 = (CHUNK_BLOCKS * BLOCK) as u64;
/// The length of the damaged file, whose map takes several pages.
const CHUNKS: u64 = 54;
/// The first file after the root directory.
const VICTIM: Ino = Ino(2);

struct Served {
    reactor: Handle,
    device: Rc<SimDevice>,
    fs: FileSystem,
}

/// Runs `test` with `/victim` full of ones and a short `/other` of twos.
fn with_files(test: impl AsyncFnOnce(Served)) {
    let reactor = Reactor::simulated();
    let handle = reactor.handle();
    let layout = Layout::plan(BYTES, Sizes::default()).unwrap();
    reactor.block_on(async {
        let blank = Rc::new(SimDevice::new(handle.clone(), &Disk::blank(BYTES, Sector::Large), 1));
        let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
        bdev_csd::mkfs(&handle, blank.clone(), new).await.unwrap();
        let served = Served::start(handle.clone(), &blank.disk()).await;
        served.fill("/victim", 0..CHUNKS, 1).await;
        served.write("/other", 0, &[2; 100]).await;
        test(served).await;
    });
}

/// The same, after a stop in which the leaves that map these chunks of the victim are damaged.
fn with_damage(chunks: &[u64], test: impl AsyncFnOnce(Served)) {
    with_files(async |served| {
        served.fs.stop().await.unwrap();
        let mut disk = served.device.disk();
        for &chunk in chunks {
            disk.flip_bit(served.leaf_of(chunk).await, 999);
        }
        let served = Served::start(served.reactor, &disk).await;
        assert_eq!(served.read("/victim", chunks[0] * CHUNK).await, Err(Errno::IO));
        test(served).await;
    });
}

impl Served {
    async fn start(reactor: Handle, disk: &Disk) -> Served {
        let device = Rc::new(SimDevice::new(reactor.clone(), disk, 1));
        // So small that it reads its pages again and again.
        let small = bdev_csd::Config { cache_bytes: 0, ..Default::default() };
        let drive = Drive::new(reactor.clone(), device.clone(), small).unwrap();
        let fs = FileSystem::start(reactor.clone(), Rc::new(drive), Config::default(), 1);
        Served { fs: fs.await.unwrap(), reactor, device }
    }

    async fn restart(self) -> Served {
        self.fs.stop().await.unwrap();
        Served::start(self.reactor, &self.device.disk()).await
    }

    /// The block of the device that holds the committed map of a chunk of the victim.
    async fn leaf_of(&self, chunk: u64) -> u64 {
        let superblock = bdev_csd::superblock(&self.reactor, self.device.clone()).await.unwrap();
        let block = |at: PageRef| superblock.layout.metadata.start.0 + u64::from(at.page);
        let disk = self.device.disk();
        let root = Page::decode(disk.block(block(superblock.root)).unwrap().to_vec()).unwrap();
        assert_eq!(root.level(), 1);
        let key = Key::Chunk(VICTIM, ChunkIndex(chunk)).encode();
        let leaf = root.search(&key).unwrap_or_else(|above| above - 1);
        block(PageRef::from_value(root.entry(leaf).1))
    }

    async fn open(&self, path: &str) -> Result<OpenFile, Errno> {
        let how = Open { read: true, write: true, create: true, mode: 0o600, ..Open::default() };
        self.fs.open(&ROOT, path.as_bytes(), how).await
    }

    async fn write(&self, path: &str, offset: u64, data: &[u8]) {
        let file = self.open(path).await.unwrap();
        file.write(Some(offset), data).await.unwrap();
        file.sync().await.unwrap();
    }

    async fn fill(&self, path: &str, chunks: Range<u64>, byte: u8) {
        for chunk in chunks {
            self.write(path, chunk * CHUNK, &[byte; CHUNK as usize]).await;
        }
    }

    async fn empty_the_victim(&self) {
        self.open("/victim").await.unwrap().set_len(0).await.unwrap();
    }

    async fn read(&self, path: &str, offset: u64) -> Result<u8, Errno> {
        Ok(self.open(path).await?.read(offset, self.device.allocate(BLOCK).unwrap()).await?[0])
    }

    async fn findings(self) -> Vec<String> {
        self.fs.stop().await.unwrap();
        let report = bdev_csd::fsck(&self.reactor, self.device).await.unwrap();
        report.findings.iter().map(ToString::to_string).collect()
    }
}

#[test]
fn writing_a_file_afresh_mends_it_and_gives_the_space_back() {
    for checkpoints_between in [false, true] {
        with_damage(&[20, 40], async |mut served| {
            for byte in [3, 4] {
                served.empty_the_victim().await;
                if checkpoints_between {
                    served.fs.checkpoint().await.unwrap();
                }
                served.write("/victim", 0, &[byte; 100]).await;
                served.fill("/victim", 20..21, byte).await;
                served.write("/victim", 41 * CHUNK, &[byte; 100]).await;
                served = served.restart().await;
                for (chunk, expected) in [(0, byte), (19, 0), (20, byte), (40, 0), (41, byte)] {
                    assert_eq!(served.read("/victim", chunk * CHUNK).await, Ok(expected));
                }
            }
            assert_eq!(served.read("/other", 0).await, Ok(2));
            assert_eq!(served.findings().await, [""; 0]);
        });
    }
}

#[test]
fn deleting_a_file_takes_its_damage_away() {
    with_damage(&[30], async |served| {
        served.fs.unlink(&ROOT, b"/victim").await.unwrap();
        assert_eq!(served.findings().await, [""; 0]);
    });
}

#[test]
fn a_page_that_two_files_share_goes_on_failing_only_for_the_one_that_was_left() {
    with_damage(&[CHUNKS - 1], async |served| {
        served.empty_the_victim().await;
        served.fill("/victim", 0..CHUNKS, 3).await;
        let served = served.restart().await;
        for chunk in 0..CHUNKS {
            assert_eq!(served.read("/victim", chunk * CHUNK).await, Ok(3));
        }
        assert_eq!(served.read("/other", 0).await, Err(Errno::IO));
        assert!(served.findings().await.concat().contains("/other"));
    });
}

#[test]
fn appends_behind_a_damaged_page_are_kept() {
    with_damage(&[CHUNKS - 1], async |mut served| {
        for nth in 0..3 {
            served.write("/victim", CHUNKS * CHUNK + nth * CHUNK / 2, &[5; 100]).await;
            served = served.restart().await;
        }
        for nth in 0..3 {
            assert_eq!(served.read("/victim", CHUNKS * CHUNK + nth * CHUNK / 2).await, Ok(5));
        }
        assert_eq!(served.read("/victim", 0).await, Ok(1));
        assert_eq!(served.read("/victim", (CHUNKS - 1) * CHUNK).await, Err(Errno::IO));
    });
}

#[test]
fn fsync_fails_once_a_write_through_a_cached_map_could_not_be_kept() {
    with_files(async |served| {
        // This pushes the victim's leaves out of the drive's cache, and not out of the runtime's.
        served.fs.checkpoint().await.unwrap();
        served.fill("/large", 0..3 * CHUNKS, 3).await;
        served.fs.checkpoint().await.unwrap();
        let leaf = served.leaf_of(30).await;
        served
            .device
            .misread_when(move |blocks| blocks.contains(&leaf).then_some(Misread::Flipped));
        served.write("/victim", 30 * CHUNK, &[4; BLOCK]).await;
        served.fs.checkpoint().await.unwrap();
        served.device.misread_when(|_| None);
        for _ in 0..2 {
            assert_eq!(served.open("/victim").await.unwrap().sync().await, Err(Errno::IO));
        }

        served.empty_the_victim().await;
        served.fill("/victim", 30..31, 5).await;
        let served = served.restart().await;
        assert_eq!(served.read("/victim", 30 * CHUNK).await, Ok(5));
        assert_eq!(served.findings().await, [""; 0]);
    });
}
