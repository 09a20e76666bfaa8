//! Workloads for write logs: mostly writes, which keep returning to the same few places.

use fastrand::Rng;
use format::{BLOCK, BLOCK_BYTES};

use super::Workload;
use crate::model::Model;
use crate::op::{Data, FileOp, Op};

/// Follows some of the writes of another workload with a burst around the same place.
pub struct Rewrites {
    inner: Box<dyn Workload>,
    rng: Rng,
    longest: usize,
    planned: Vec<Op>,
}

impl Rewrites {
    /// No burst has more than `longest` writes.
    pub fn new(inner: Box<dyn Workload>, rng: Rng, longest: usize) -> Rewrites {
        Rewrites { inner, rng, longest, planned: Vec::new() }
    }
}

impl Workload for Rewrites {
    fn next(&mut self, model: &Model) -> Option<Op> {
        if let Some(op) = self.planned.pop() {
            return Some(op);
        }
        let (op, rng) = (self.inner.next(model)?, &mut self.rng);
        if let Op::File(slot, FileOp::Write(Some(offset @ ..1_000_000), _)) = op
            && rng.u8(..4) == 0
        {
            // Two bytes across a boundary use much credit and little of the log.
            let places = [
                (offset, rng.usize(1..200)),
                (offset + 300, rng.usize(1..200)),
                (offset / BLOCK_BYTES * BLOCK_BYTES, BLOCK),
                ((offset / BLOCK_BYTES + 2) * BLOCK_BYTES - 1, 2),
            ];
            let most = rng.usize(1..=self.longest);
            for _ in 0..rng.usize(..=most) {
                let (offset, len) = places[rng.usize(..places.len())];
                let data = Data { len, seed: rng.u64(..) };
                self.planned.push(Op::File(slot, FileOp::Write(Some(offset), data)));
            }
        }
        Some(op)
    }
}
