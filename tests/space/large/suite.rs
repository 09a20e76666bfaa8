//! The memory that a large device takes. It is a binary of its own, since it measures the heap.

mod heap;
mod hollow;

use std::rc::Rc;

use bdev::{Bdev, Vendor};
use bdev_csd::{Drive, NewFs};
use format::space_map::{self, SegmentUse};
use format::{BLOCK, Layout, Open, Sizes, Superblock, checksum};
use protocol::command::{self, LAST, Request, SEND};
use reactor::{Handle, Reactor};
use runtime::{Config, Credentials, FileSystem};

use hollow::Hollow;

const MIB: u64 = 1 << 20;
const TIB: u64 = 1 << 40;
const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };

async fn formatted(reactor: &Handle, bytes: u64, ring: u64) -> (Rc<dyn Bdev>, Layout) {
    let sizes = Sizes { staging: Some(ring), journal: Some(MIB), ..Sizes::default() };
    let (device, layout) = (Rc::new(Hollow::new(bytes)), Layout::plan(bytes, sizes).unwrap());
    bdev_csd::mkfs(reactor, device.clone(), NewFs { layout, id: 1, uid: 0, gid: 0 }).await.unwrap();
    (device, layout)
}

/// Stores a space map in which each segment is half full. A start does not compare it with the tree.
async fn feign_fullness(reactor: &Handle, device: &Rc<dyn Bdev>) {
    let superblock = bdev_csd::superblock(reactor, device.clone()).await.unwrap();
    let (layout, extent) = (superblock.layout, superblock.layout.space_map(superblock.generation));
    let map = device.allocate(extent.bytes() as usize).unwrap();
    let mut map = device.read(extent.start.offset(), map).await.unwrap();
    let entries = map[space_map::bitmap_len(layout.metadata.blocks)..].as_chunks_mut().0;
    entries[..layout.segments() as usize - 256]
        .fill(SegmentUse { grains: 16_384, end: 512 }.to_bytes());
    let space_map_crc = space_map::checksum(&Vec::from_iter(map.chunks(BLOCK).map(checksum)));
    device.write(extent.start.offset(), &[map.freeze()]).await.unwrap();

    let mut block = device.allocate(BLOCK).unwrap();
    Superblock { space_map_crc, ..superblock }.encode(&mut block);
    device.write(0, &vec![block.freeze(); 2]).await.unwrap();
}

fn drive(reactor: &Handle, device: &Rc<dyn Bdev>) -> Rc<Drive> {
    let config = bdev_csd::Config { cache_bytes: MIB as usize, ..Default::default() };
    Rc::new(Drive::new(reactor.clone(), device.clone(), config).unwrap())
}

async fn open_drive(reactor: &Handle, device: &Rc<dyn Bdev>) {
    let encoded = command::encode(&Request::Open);
    let mut request = device.allocate(encoded.len()).unwrap();
    request.copy_from_slice(&encoded);
    let send = Vendor { opcode: SEND, cdw12: 1, cdw13: LAST, session: 0 };
    drive(reactor, device).vendor(send, request).await.unwrap();
}

/// Starts both sides, and makes `syncs` small transactions.
async fn serve(reactor: &Handle, device: &Rc<dyn Bdev>, syncs: u64) -> FileSystem {
    let config = Config { dirty_bytes: MIB as usize, ..Config::default() };
    let fs = FileSystem::start(reactor.clone(), drive(reactor, device), config, 1).await.unwrap();
    let how = Open { write: true, create: true, ..Open::default() };
    let file = fs.open(&ROOT, b"/file", how).await.unwrap();
    for _ in 0..syncs {
        file.write(Some(0), b"x").await.unwrap();
        file.sync().await.unwrap();
    }
    fs
}

/// The peak of the drive alone, the peak of both sides, and what both keep.
fn memory_when_full(bytes: u64) -> ([u64; 3], Layout) {
    let reactor = Reactor::simulated();
    let handle = &reactor.handle();
    reactor.block_on(async {
        let (device, layout) = formatted(handle, bytes, MIB).await;
        feign_fullness(handle, &device).await;
        let ((), [drive, _]) = heap::measure(open_drive(handle, &device)).await;
        let work = async {
            let fs = serve(handle, &device, 10).await;
            fs.checkpoint().await.unwrap();
            fs
        };
        let (_fs, [both, kept]) = heap::measure(work).await;
        ([drive, both, kept], layout)
    })
}

#[test]
fn a_full_device_of_10_tib_keeps_what_is_stated_and_peaks_within_the_estimates() {
    let ((small, _), (large, layout)) = (memory_when_full(32 << 30), memory_when_full(10 * TIB));
    let [drive, both, kept] = std::array::from_fn(|at| large[at].saturating_sub(small[at]));
    println!("the drive peaks at {drive} bytes, both sides at {both}, and they keep {kept}");
    assert!((30 * MIB..=36 * MIB).contains(&kept), "{kept}");
    assert!(drive <= bdev_csd::device_memory(&layout), "{drive}");
    assert!(both - drive <= runtime::device_memory(&layout), "{both} less {drive}");
}

#[test]
fn a_ring_full_of_small_transactions_is_within_the_estimates() {
    let [(none, _), (many, layout)] = [0, 8000].map(|syncs| {
        let reactor = Reactor::simulated();
        let handle = &reactor.handle();
        reactor.block_on(async {
            let (device, layout) = formatted(handle, 1 << 30, 64 * MIB).await;
            let (fs, [runtime, _]) = heap::measure(serve(handle, &device, syncs)).await;
            assert_eq!(fs.status().checkpoint.batches, 0);
            let ((), [drive, _]) = heap::measure(open_drive(handle, &device)).await;
            ([runtime, drive], layout)
        })
    });
    // The ring is just under half full.
    let [runtime, drive] = std::array::from_fn(|at| 2 * (many[at] - none[at]));
    println!("a full ring takes {runtime} bytes in the runtime and {drive} in the drive");
    assert!(runtime <= runtime::device_memory(&layout), "{runtime}");
    assert!(drive <= bdev_csd::device_memory(&layout), "{drive}");
}
