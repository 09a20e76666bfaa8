//! The drive's range tree, which folds a backlog, and the client's tree of queued writes.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use format::{BLOCK, BLOCK_BYTES, FileBlock, Heat, Pointer};

use crate::intervals::Intervals;
use crate::range_tree::RangeTree;

const WRITES: u64 = 16_384;

pub fn range(criterion: &mut Criterion) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut among = |blocks| (0..WRITES).map(|_| random.u64(..blocks)).collect::<Vec<_>>();
    let patterns = [
        ("in order", (0..WRITES).collect()),
        ("overwritten 80 times", among(WRITES / 80)),
        ("scattered", among(1 << 24)),
    ];
    let mut group = criterion.benchmark_group("range tree");
    group.throughput(Throughput::Elements(WRITES));
    for (name, blocks) in patterns {
        let fold = || {
            let (mut tree, version) =
                (RangeTree::default(), (Pointer::new(4096, 4096, 0), Heat::Warm));
            blocks.iter().for_each(|&block| tree.write(FileBlock(block), [version].into_iter()));
            tree.blocks().map(black_box).count()
        };
        group.bench_function(name, |bencher| bencher.iter(fold));
    }
}

pub fn interval(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("interval tree");
    for blocks in [64, 1024] {
        let (mut tree, mut random) = (Intervals::default(), fastrand::Rng::with_seed(1));
        let mut position = 0;
        let mut insert = |tree: &mut Intervals, offset| {
            position += BLOCK_BYTES;
            tree.insert((offset, BLOCK as u32, position), || 0, |gone| _ = black_box(gone));
        };
        (0..blocks).for_each(|block| insert(&mut tree, block * BLOCK_BYTES));
        let mut any = || random.u64(..blocks) * BLOCK_BYTES;
        group.bench_function(format!("overwrite/{blocks}"), |bencher| {
            bencher.iter(|| insert(&mut tree, any()));
        });
        group.bench_function(format!("look up/{blocks}"), |bencher| {
            bencher.iter(|| {
                let start = any();
                tree.within(start..start + BLOCK_BYTES).map(black_box).count()
            });
        });
    }
}
