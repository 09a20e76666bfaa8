//! Workloads for write logs: mostly writes, which keep returning to the same few places.

use fastrand::Rng;
use format::{BLOCK, BLOCK_BYTES, Open};
use runtime::MAX_IO;

use super::Workload;
use crate::model::Model;
use crate::op::{Data, FileOp, Op, Text, User};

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

    /// Starts by using up the credit, and then the device: with long writes, and after freeing
    /// enough for a lease again, with short ones.
    pub fn on_a_full_device(mut self, home: &Text) -> Rewrites {
        let how =
            Open { write: true, create: true, truncate: true, mode: 0o666, ..Open::default() };
        let open = Op::Open(0, User::Root, home.join(&"filler".into()), how);
        let writes = |count, offset, len| {
            let data = move |seed| Data { len, seed };
            (0..count).map(move |seed| Op::File(0, FileOp::Write(offset, data(seed))))
        };
        let ops = (std::iter::once(open).chain(writes(3000, Some(BLOCK_BYTES - 1), 2)))
            .chain(writes(130, None, MAX_IO))
            .chain([Op::File(0, FileOp::SetLen(2 << 20))])
            .chain(writes(700, None, 40_000));
        self.planned = ops.rev().collect();
        self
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
