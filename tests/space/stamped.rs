//! A large file whose every byte follows from its position and from how often it has been written.

use bdev::BufMut;
use format::{BLOCK, BLOCK_BYTES};
use runtime::{Errno, MAX_IO, OpenFile};

use crate::rig::Rig;

const PASS_BLOCKS: usize = MAX_IO / BLOCK;

/// Fills `bytes` with a pattern that no other `stamp` gives.
pub fn paint(bytes: &mut [u8], stamp: u64) {
    let mut word = stamp.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (words, rest) = bytes.as_chunks_mut::<8>();
    for bytes in words {
        *bytes = word.to_le_bytes();
        word = word.wrapping_add(0x0123_4567_89ab_cdef);
    }
    rest.copy_from_slice(&word.to_le_bytes()[..rest.len()]);
}

pub async fn read(file: &OpenFile, offset: u64, len: usize) -> BufMut {
    file.read(offset, bdev::allocate(len).unwrap()).await.unwrap()
}

/// How overwrites are made.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// The exponent of a Zipf distribution, other than 1. With 0 it is uniform.
    pub skew: f64,
    pub write_blocks: usize,
    /// One write in so many, at random, is followed by `fsync`.
    pub sync_one_in: u32,
}

pub struct Stamped {
    path: String,
    versions: Vec<u32>,
    data: Vec<u8>,
}

impl Stamped {
    /// Writes a file that takes `percent` of the capacity.
    pub async fn fill(rig: &Rig, path: &str, percent: u64) -> Stamped {
        let blocks = (rig.space().total_bytes * percent / 100 / BLOCK_BYTES) as usize;
        let mut new = Stamped { path: path.into(), versions: vec![0; blocks], data: Vec::new() };
        let file = rig.open(path).await.unwrap();
        for first in (0..blocks).step_by(PASS_BLOCKS) {
            new.write(&file, first, PASS_BLOCKS.min(blocks - first)).await.unwrap();
        }
        new
    }

    fn contents(&mut self, first: usize, count: usize) -> &[u8] {
        self.data.resize(count * BLOCK, 0);
        for (block, bytes) in (first..).zip(self.data.chunks_mut(BLOCK)) {
            paint(bytes, (block as u64) << 32 | u64::from(self.versions[block]));
        }
        &self.data
    }

    async fn write(&mut self, file: &OpenFile, first: usize, count: usize) -> Result<u64, Errno> {
        self.versions[first..][..count].iter_mut().for_each(|version| *version += 1);
        file.write(Some((first * BLOCK) as u64), self.contents(first, count)).await
    }

    /// Overwrites `capacities` times what the file system holds. Every write must succeed.
    pub async fn overwrite(&mut self, rig: &Rig, load: Load, capacities: u64) {
        let (file, mut random) = (rig.open(&self.path).await.unwrap(), fastrand::Rng::with_seed(4));
        let mut by_rank: Vec<_> = (0..self.versions.len() / load.write_blocks).collect();
        random.shuffle(&mut by_rank);
        // Inverts the integral of x^-skew, taken from a half to a half past the last rank.
        let (power, last) = (1.0 - load.skew, by_rank.len() - 1);
        let [low, high] = [0.5, last as f64 + 1.5].map(|x: f64| x.powf(power));
        for _ in 0..capacities * rig.space().total_bytes / (load.write_blocks * BLOCK) as u64 {
            let rank = ((low + random.f64() * (high - low)).powf(1.0 / power) - 0.5) as usize;
            let first = by_rank[rank.min(last)] * load.write_blocks;
            self.write(&file, first, load.write_blocks).await.unwrap();
            if random.u32(..load.sync_one_in) == 0 {
                file.sync().await.unwrap();
            }
            // A client's requests come one to a turn of the reactor.
            futures_lite::future::yield_now().await;
        }
    }

    pub async fn verify(&mut self, rig: &Rig) {
        let (file, blocks) = (rig.open(&self.path).await.unwrap(), self.versions.len());
        assert_eq!(file.stat().size.len, (blocks * BLOCK) as u64);
        for first in (0..blocks).step_by(PASS_BLOCKS) {
            let found = read(&file, (first * BLOCK) as u64, MAX_IO).await;
            let count = PASS_BLOCKS.min(blocks - first);
            assert!(found[..] == *self.contents(first, count), "wrong bytes from block {first}");
        }
    }
}
