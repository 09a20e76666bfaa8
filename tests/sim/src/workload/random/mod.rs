//! Long random workloads.

mod files;
mod names;

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use format::Open;

use super::Workload;
use super::paths::Paths;
use crate::model::Model;
use crate::op::{FileOp, Op, PathOp, SLOTS, Text, User};
use crate::tree::is_observable;

/// What a workload leans toward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Profile {
    /// Everything, by several users, with many mistakes.
    Mixed,
    /// Small writes and fsyncs on a few files, which wrap the rings.
    Syncs,
    /// So many names that the caches evict and the indexes split.
    Names,
    /// Sequential runs of several MiB.
    Streams,
    /// More data than fits, scattered so that only garbage collection can free space.
    Full,
}

impl Profile {
    pub const ALL: [Profile; 5] =
        [Profile::Mixed, Profile::Syncs, Profile::Names, Profile::Streams, Profile::Full];

    /// A number of moves that shows what the profile is for.
    pub fn moves(self) -> usize {
        [500, 500, 200, 60, 60][self as usize]
    }
}

type Move = fn(&mut Random, &Model);

/// Each move, with its weight in each profile.
const MOVES: [(Move, [u32; 5]); 18] = [
    (Random::open, [12, 4, 10, 10, 8]),
    (Random::close, [2, 1, 2, 2, 1]),
    (Random::write, [20, 40, 6, 20, 30]),
    (Random::stream, [0, 0, 0, 8, 10]),
    (Random::scatter, [0, 1, 0, 1, 8]),
    (Random::read, [10, 8, 4, 15, 10]),
    (Random::set_len, [5, 6, 1, 6, 1]),
    (Random::punch, [4, 5, 1, 6, 1]),
    (Random::xattrs, [5, 4, 3, 1, 1]),
    (Random::fsync, [8, 30, 3, 12, 8]),
    (Random::inspect, [10, 1, 10, 1, 1]),
    (Random::set_attrs, [6, 1, 3, 1, 1]),
    (Random::make, [10, 1, 8, 1, 1]),
    (Random::rename, [8, 3, 10, 3, 1]),
    (Random::remove, [8, 2, 10, 5, 1]),
    (Random::replace, [2, 2, 2, 2, 2]),
    (Random::churn, [0, 0, 6, 0, 0]),
    (Random::background, [5, 8, 3, 6, 4]),
];

pub struct Random {
    rng: Rng,
    profile: Profile,
    paths: Paths,
    weights: [u32; MOVES.len()],
    moves_left: usize,
    planned: VecDeque<Op>,
}

impl Workload for Random {
    fn next(&mut self, model: &Model) -> Option<Op> {
        while self.planned.is_empty() {
            self.moves_left = self.moves_left.checked_sub(1)?;
            let mut ticket = self.rng.u32(..self.weights.iter().sum::<u32>());
            let drawn = self.weights.iter().position(|&weight| {
                let drawn = ticket < weight;
                ticket = ticket.wrapping_sub(weight);
                drawn
            });
            MOVES[drawn?].0(self, model);
        }
        let mut op = self.planned.pop_front()?;
        if let Op::File(slot, FileOp::Write(offset, data)) = &mut op {
            let start = offset.or(model.len(*slot)).unwrap_or(0);
            if !is_observable(start..start + data.len as u64) {
                *offset = Some(0);
            }
        }
        Some(op)
    }
}

impl Random {
    pub fn new(seed: u64, profile: Profile, home: Text, moves: usize) -> Random {
        let mut rng = Rng::with_seed(seed);
        let (names, odd) = [(8, 12), (4, 0), (5000, 1), (4, 0), (24, 0)][profile as usize];
        // Each run all but leaves out some moves, which lets the others pile up.
        let weights =
            MOVES.map(|(_, weights)| weights[profile as usize] * [1, 8, 8, 16][rng.usize(..4)]);
        let paths = Paths { home, names, odd };
        Random { rng, profile, paths, weights, moves_left: moves, planned: VecDeque::new() }
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.rng.u32(..count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn user(&mut self) -> User {
        match self.profile {
            Profile::Mixed => self.pick(&[User::Root, User::Root, User::Alice, User::Bob]),
            _ => User::Root,
        }
    }

    fn mode(&mut self) -> u16 {
        let any = self.rng.u16(..0o2000);
        self.pick(&[0o777, 0o777, 0o1777, 0o2777, 0o6777, 0o755, 0o770, any])
    }

    fn on(&mut self, path: Text, op: PathOp) {
        let who = self.user();
        self.planned.push_back(Op::Path(who, path, op));
    }

    fn open_plainly(&mut self, slot: usize, path: Text) {
        let how = Open { read: true, write: true, create: true, mode: 0o666, ..Open::default() };
        self.planned.push_back(Op::Open(slot, User::Root, path, how));
    }

    /// An open slot, and the length of its file.
    fn file(&mut self, model: &Model) -> (usize, u64) {
        let slot = self.rng.usize(..SLOTS).min(self.rng.usize(..SLOTS));
        if model.len(slot).is_none() {
            let path = self.paths.any(&mut self.rng, model);
            self.open_plainly(slot, path);
        }
        (slot, model.len(slot).unwrap_or(0))
    }

    fn background(&mut self, _: &Model) {
        let longest = self.pick(&[300, 5000, 3_000_000]);
        self.planned.push_back(match self.rng.u8(..12) {
            0..4 => Op::Sync,
            4 => Op::Checkpoint,
            5 => Op::Collect,
            _ => Op::Idle(Duration::from_micros(self.rng.u64(..longest))),
        });
    }
}
