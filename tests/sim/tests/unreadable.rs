//! Blocks that go on failing while the file system is served. They cost only what they hold, and
//! only once their room is needed.

use std::rc::Rc;
use std::time::Duration;

use bdev::Bdev;
use bdev::sim::{Disk, Misread, Sector, SimDevice};
use bdev_csd::{Drive, NewFs};
use format::{BLOCK, Extent, Layout, Open, Sizes};
use reactor::{Handle, Reactor};
use runtime::{Config, Credentials, Errno, FileSystem, MAX_IO, OpenFile};

const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };
const BYTES: u64 = 32 << 20;
/// What fills the block that goes wrong.
const MARK: u8 = 0xA5;

struct Served {
    reactor: Handle,
    device: Rc<SimDevice>,
    layout: Layout,
    fs: FileSystem,
}

/// Runs `test` with each kind of fault, in the drive's collector and in the host's.
fn served(test: impl AsyncFn(&Served, Misread)) {
    for (seed, host_gc, kind) in [(1, false, Misread::Error), (2, true, Misread::Flipped)] {
        let (reactor, layout) =
            (Reactor::simulated(), Layout::plan(BYTES, Sizes::default()).unwrap());
        let handle = reactor.handle();
        let device =
            Rc::new(SimDevice::new(handle.clone(), &Disk::blank(BYTES, Sector::Large), seed));
        reactor.block_on(async {
            let new = NewFs { layout, id: 1, uid: 0, gid: 0 };
            bdev_csd::mkfs(&handle, device.clone(), new).await.unwrap();
            // So small that it reads its pages again and again.
            let small = bdev_csd::Config { cache_bytes: 0, ..Default::default() };
            let drive = Rc::new(Drive::new(handle.clone(), device.clone(), small).unwrap());
            let config = Config { host_gc, dirty_bytes: 1 << 20, ..Config::default() };
            let fs = FileSystem::start(handle.clone(), drive, config, seed).await.unwrap();
            let served = Served { reactor: handle.clone(), device, layout, fs };
            test(&served, kind).await;
        });
    }
}

impl Served {
    async fn open(&self, path: &str) -> OpenFile {
        let how = Open { read: true, write: true, create: true, mode: 0o600, ..Open::default() };
        self.fs.open(&ROOT, path.as_bytes(), how).await.unwrap()
    }

    async fn read(&self, file: &OpenFile, block: u64) -> Result<u8, Errno> {
        Ok(file.read(block * BLOCK as u64, self.device.allocate(BLOCK).unwrap()).await?[0])
    }

    /// A synced file of two blocks, the first of them marked.
    async fn marked(&self) -> OpenFile {
        let file = self.open("/marked").await;
        file.write(Some(0), &[[MARK; BLOCK], [1; BLOCK]].concat()).await.unwrap();
        file.sync().await.unwrap();
        file
    }

    /// Has every read of the marked block in `region` go wrong.
    fn spoil(&self, region: Extent, kind: Misread) {
        let disk = self.device.disk();
        let mut blocks = region.start.0..region.end().0;
        let block = blocks.find(|&block| disk.block(block) == Some(&[MARK; BLOCK])).unwrap();
        self.device.misread_when(move |blocks| blocks.contains(&block).then_some(kind));
    }

    async fn findings(&self) -> Vec<String> {
        self.fs.stop().await.unwrap();
        let report = bdev_csd::fsck(&self.reactor, self.device.clone()).await.unwrap();
        report.findings.iter().map(ToString::to_string).collect()
    }
}

#[test]
fn a_block_of_a_ring_is_kept_until_a_checkpoint_is_needed() {
    served(async |served, kind| {
        let file = served.marked().await;
        served.spoil(served.layout.staging, kind);
        served.reactor.sleep(Duration::from_secs(600)).await;
        assert_eq!(served.read(&file, 0).await, Err(Errno::IO));
        served.device.misread_when(|_| None);
        assert_eq!(served.read(&file, 0).await, Ok(MARK));
        assert_eq!(served.findings().await, [""; 0]);
    });
}

#[test]
fn a_damaged_block_of_a_ring_stops_no_changes() {
    served(async |served, kind| {
        let (file, other) = (served.marked().await, served.open("/other").await);
        served.spoil(served.layout.staging, kind);
        for _ in 0..served.layout.staging.blocks {
            other.write(Some(0), &[2; BLOCK]).await.unwrap();
            other.sync().await.unwrap();
            if served.fs.status().checkpoint.batches > 0 {
                served.device.misread_when(|_| None);
            }
        }
        assert_eq!(
            [served.read(&file, 0).await, served.read(&file, 1).await],
            [Err(Errno::IO), Ok(1)]
        );
        let findings = served.findings().await;
        assert!(matches!(&findings[..], [only] if only.contains("block 0 of")), "{findings:?}");
    });
}

#[test]
fn collecting_on_request_gives_nothing_up() {
    served(async |served, kind| {
        let (file, garbage) = (served.marked().await, served.open("/garbage").await);
        garbage.write(Some(0), &[3; MAX_IO / 2]).await.unwrap();
        served.fs.checkpoint().await.unwrap();
        garbage.set_len(0).await.unwrap();
        served.spoil(served.layout.main, kind);
        for _ in 0..3 {
            served.fs.collect().await.unwrap();
            served.reactor.sleep(Duration::from_secs(60)).await;
        }
        let status = served.fs.status();
        assert!(status.gc.segments == 0 && status.read_faults.unrecovered >= 3, "{status:?}");
        served.device.misread_when(|_| None);
        served.fs.collect().await.unwrap();
        assert_eq!((served.fs.status().gc.segments, served.read(&file, 0).await), (1, Ok(MARK)));
        assert_eq!(served.findings().await, [""; 0]);
    });
}

#[test]
fn damaged_blocks_in_every_section_cost_no_room() {
    served(async |served, kind| {
        let (file, piece) = (served.open("/full").await, [4; MAX_IO]);
        let pieces = served.fs.capacity().total_bytes / MAX_IO as u64 - 1;
        let write = async |nth: u64| file.write(Some(nth * MAX_IO as u64), &piece).await.unwrap();
        for nth in 0..pieces {
            write(nth).await;
        }
        served.fs.checkpoint().await.unwrap();
        let main = served.layout.main;
        served.device.misread_when(move |blocks| {
            blocks.clone().any(|block| block >= main.start.0 && block % 64 == 9).then_some(kind)
        });
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..3 * pieces {
            write(random.u64(..pieces)).await;
            file.sync().await.unwrap();
        }
        assert!(served.fs.status().gc.segments > 0);
    });
}

#[test]
fn while_all_reads_fail_changes_wait_and_commands_say_so() {
    served(async |served, kind| {
        let file = served.marked().await;
        served.device.misread_when(move |_| Some(kind));
        assert_eq!(served.fs.checkpoint().await, Err(Errno::IO));
        let fill_the_ring = async {
            for _ in 0..served.layout.staging.blocks {
                file.write(Some(BLOCK as u64), &[2; BLOCK]).await.unwrap();
                file.sync().await.unwrap();
            }
        };
        let mend = async {
            served.reactor.sleep(Duration::from_secs(100)).await;
            assert_eq!(served.fs.status().checkpoint.batches, 0);
            served.device.misread_when(|_| None);
        };
        futures_lite::future::zip(fill_the_ring, mend).await;
        assert_eq!(served.read(&file, 0).await, Ok(MARK));
        assert_eq!(served.findings().await, [""; 0]);
    });
}

#[test]
fn a_stop_does_not_wait_for_ever() {
    served(async |served, kind| {
        served.marked().await;
        served.device.misread_when(move |_| Some(kind));
        assert_eq!(served.fs.stop().await, Err(Errno::IO));
        served.device.misread_when(|_| None);
        let report = bdev_csd::fsck(&served.reactor, served.device.clone()).await.unwrap();
        assert!(report.findings.is_empty() && report.backlog > 0);
    });
}

#[test]
fn a_misread_does_not_make_a_damaged_header_the_end_of_its_ring() {
    served(async |served, _| {
        let file = served.marked().await;
        file.write(Some(0), &[2; BLOCK]).await.unwrap();
        file.sync().await.unwrap();
        let (mut disk, first) = (served.device.disk(), served.layout.staging.start.0);
        disk.flip_bit(first, 300);
        let device = Rc::new(SimDevice::new(served.reactor.clone(), &disk, 1));
        let mut once = Some(Misread::Zeros);
        device.misread_when(move |blocks| once.take_if(|_| blocks.start == first));
        let report = bdev_csd::fsck(&served.reactor, device).await.unwrap();
        let findings: Vec<_> = report.findings.iter().map(ToString::to_string).collect();
        assert!(findings.concat().contains("transaction 0 is damaged"), "{findings:?}");
    });
}

#[test]
fn a_misdirected_read_does_not_move_a_transaction() {
    served(async |served, _| {
        let file = served.open("/file").await;
        // The second transaction then lies where a misdirected read of the first one goes.
        for _ in 0..3 {
            file.write(Some(0), &[2; BLOCK]).await.unwrap();
            file.sync().await.unwrap();
        }
        let (disk, first) = (served.device.disk(), served.layout.staging.start.0);
        let device = Rc::new(SimDevice::new(served.reactor.clone(), &disk, 1));
        let mut once = Some(Misread::Misdirected);
        device.misread_when(move |blocks| once.take_if(|_| blocks.start == first));
        let report = bdev_csd::fsck(&served.reactor, device).await.unwrap();
        assert!(report.findings.is_empty() && report.backlog >= 3, "{:?}", report.findings);
    });
}

#[test]
fn wrong_bits_that_cancel_in_the_checksum_of_the_space_map_are_found() {
    served(async |served, _| {
        // A wrong bit is plausible only in the entry of a segment that is partly live.
        let (file, piece) = (served.open("/sparse").await, MAX_IO as u64);
        let len = served.fs.capacity().total_bytes / piece * piece - piece;
        for offset in (0..len).step_by(MAX_IO) {
            file.write(Some(offset), &[1; MAX_IO]).await.unwrap();
        }
        served.fs.checkpoint().await.unwrap();
        for offset in (0..len).step_by(1 << 20) {
            file.punch(offset + BLOCK as u64, (1 << 20) - BLOCK as u64).await.unwrap();
        }
        served.fs.stop().await.unwrap();
        let (disk, maps) = (served.device.disk(), [0, 1].map(|copy| served.layout.space_map(copy)));
        // One in a few hundred of these misreads has such a pair of bits.
        for seed in 0..1500 {
            let device = Rc::new(SimDevice::new(served.reactor.clone(), &disk, seed));
            let mut once = Some(Misread::Flipped);
            device.misread_when(move |blocks| {
                once.take_if(|_| maps.iter().any(|map| map.start.0 == blocks.start))
            });
            let report = bdev_csd::fsck(&served.reactor, device).await.unwrap();
            assert!(report.findings.is_empty(), "seed {seed}: {:?}", report.findings);
        }
    });
}
