//! Long random workloads.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use format::{BLOCK, BLOCK_BYTES, Open, SetAttrs, Time};
use runtime::MAX_IO;

use super::Workload;
use super::paths::Paths;
use crate::model::Model;
use crate::op::{Data, FileOp, Meta, Op, PathOp, SLOTS, Text, User};
use crate::tree::{FAR, is_observable};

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
const MOVES: [(Move, [u32; 5]); 16] = [
    (Random::open, [12, 4, 10, 10, 8]),
    (Random::close, [2, 1, 2, 2, 1]),
    (Random::write, [20, 40, 6, 20, 30]),
    (Random::stream, [0, 0, 0, 8, 10]),
    (Random::scatter, [0, 1, 0, 1, 8]),
    (Random::read, [10, 8, 4, 15, 10]),
    (Random::set_len, [5, 6, 1, 6, 1]),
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

    fn offset(&mut self, len: u64) -> u64 {
        let offset = match self.rng.u8(..100) {
            0 if self.profile == Profile::Mixed => self.pick(&FAR) - self.rng.u64(..20_000),
            0..10 => 0,
            10..20 => len.saturating_sub(self.rng.u64(..5000)),
            20..30 => len + self.rng.u64(..20_000),
            30..50 => self.rng.u64(..40_000),
            _ => self.rng.u64(..=len.min(32 << 20)),
        };
        if self.rng.bool() { offset / BLOCK_BYTES * BLOCK_BYTES } else { offset }
    }

    fn length(&mut self) -> usize {
        match self.rng.u8(..100) {
            0 => self.rng.usize(..=MAX_IO),
            1 => 0,
            2..30 => self.rng.usize(1..300),
            30..65 => BLOCK * self.rng.usize(1..4),
            _ => self.rng.usize(1..12_000),
        }
    }

    fn plan_write(&mut self, slot: usize, offset: Option<u64>, len: usize) {
        let data = Data { len, seed: self.rng.u64(..) };
        self.planned.push_back(Op::File(slot, FileOp::Write(offset, data)));
    }

    fn open(&mut self, model: &Model) {
        let (slot, old) = (self.rng.usize(..SLOTS), self.rng.bool());
        let directory = old && self.one_in(6);
        let path = match old {
            true => self.paths.old(&mut self.rng, model, directory),
            false => self.paths.any(&mut self.rng, model),
        };
        if self.profile != Profile::Mixed && !directory && !self.one_in(5) {
            return self.open_plainly(slot, path);
        }
        let write = self.one_in(8) == directory;
        let how = Open {
            read: !write || !self.one_in(8),
            write,
            create: !directory && self.one_in(4) == old,
            exclusive: self.one_in(5),
            truncate: write && self.one_in(4),
            directory: directory && self.rng.bool(),
            no_follow: self.one_in(6),
            mode: self.mode(),
        };
        let who = self.user();
        self.planned.push_back(Op::Open(slot, who, path, how));
    }

    fn close(&mut self, _: &Model) {
        self.planned.push_back(Op::Close(self.rng.usize(..SLOTS)));
    }

    fn write(&mut self, model: &Model) {
        let ((slot, len), bytes) = (self.file(model), self.length());
        let offset = (!self.one_in(4)).then(|| self.offset(len));
        self.plan_write(slot, offset, bytes);
    }

    fn stream(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let mut offset = if self.rng.bool() { len } else { self.offset(len) };
        let end = offset + self.rng.u64(300 << 10..3 << 20);
        let chunk = self.pick(&[MAX_IO, MAX_IO, 65_536, 100_000]);
        while offset < end {
            self.plan_write(slot, Some(offset), chunk);
            offset += chunk as u64;
        }
    }

    /// Overwrites single blocks all over a file.
    fn scatter(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let blocks = (len / BLOCK_BYTES).clamp(100, 4000);
        for _ in 0..self.rng.usize(20..200) {
            let offset = self.rng.u64(..blocks) * BLOCK_BYTES;
            self.plan_write(slot, Some(offset), BLOCK);
        }
    }

    fn read(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let op =
            FileOp::Read(self.offset(len), if self.one_in(4) { MAX_IO } else { self.length() });
        self.planned.push_back(Op::File(slot, op));
    }

    fn set_len(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let op = FileOp::SetLen(self.offset(len));
        self.planned.push_back(Op::File(slot, op));
    }

    fn fsync(&mut self, model: &Model) {
        let (slot, _) = self.file(model);
        self.planned.push_back(Op::File(slot, FileOp::Sync));
    }

    fn inspect(&mut self, model: &Model) {
        let (slot, dir, follow) = (self.rng.usize(..SLOTS), self.one_in(3), self.rng.bool());
        let path = self.paths.old(&mut self.rng, model, dir);
        match self.rng.u8(..6) {
            0 => self.planned.push_back(Op::File(slot, FileOp::Stat)),
            1 => self.on(path, PathOp::ReadLink),
            2 => {
                let (how, limit) =
                    (Open { read: true, ..Open::default() }, self.pick(&[1, 7, 500]));
                let dir = if dir { path } else { self.paths.home.join(&".".into()) };
                self.planned.push_back(Op::Open(SLOTS - 1, User::Root, dir, how));
                self.planned.push_back(Op::File(SLOTS - 1, FileOp::List(limit)));
            }
            _ => self.on(path, PathOp::Stat { follow }),
        }
    }

    fn time(&mut self) -> Option<Time> {
        let secs = self.pick(&[i64::MIN, -1, Meta::CLOCK.end, 1 << 40, i64::MAX]);
        self.rng.bool().then(|| Time { secs, nanos: self.rng.u32(..1_000_000_000) })
    }

    fn set_attrs(&mut self, model: &Model) {
        let (mut set, follow, dir) = (SetAttrs::default(), self.rng.bool(), self.rng.bool());
        let id = self.pick(&[0, 1000, 1001]);
        match self.rng.u8(..5) {
            0 => set.uid = Some(id),
            1 => set.gid = Some(id),
            2 => (set.atime, set.mtime) = (self.time(), self.time()),
            _ => set.mode = Some(self.mode()),
        }
        if self.one_in(3) {
            let op = Op::File(self.rng.usize(..SLOTS), FileOp::SetAttrs(self.user(), set));
            return self.planned.push_back(op);
        }
        let path = self.paths.old(&mut self.rng, model, dir);
        self.on(path, PathOp::SetAttrs { follow: follow || set.mode.is_some(), set });
    }

    fn make(&mut self, model: &Model) {
        let new = self.paths.any(&mut self.rng, model);
        let (path, op) = match self.rng.u8(..3) {
            0 => (new, PathOp::Mkdir(self.mode())),
            1 => (new, PathOp::Symlink(self.paths.target(&mut self.rng, model))),
            _ => (self.paths.old(&mut self.rng, model, false), PathOp::LinkAs(new)),
        };
        self.on(path, op);
    }

    fn rename(&mut self, model: &Model) {
        let dir = self.one_in(3);
        let from = self.paths.old(&mut self.rng, model, dir);
        let to = match self.rng.bool() {
            true => self.paths.old(&mut self.rng, model, dir),
            false => self.paths.any(&mut self.rng, model),
        };
        self.on(from, PathOp::RenameTo(to));
    }

    fn remove(&mut self, model: &Model) {
        let dir = self.one_in(3);
        let path = self.paths.old(&mut self.rng, model, dir);
        self.on(path, if dir { PathOp::Rmdir } else { PathOp::Unlink });
    }

    /// Writes a new file and renames it over an old one, with no fsync.
    fn replace(&mut self, model: &Model) {
        let (new, len) = (self.paths.any(&mut self.rng, model), self.length());
        let old = self.paths.old(&mut self.rng, model, false);
        self.open_plainly(SLOTS - 1, new.clone());
        self.plan_write(SLOTS - 1, None, len);
        self.on(new, PathOp::RenameTo(old));
    }

    /// Makes many small files, or removes many.
    fn churn(&mut self, model: &Model) {
        let removes = self.one_in(3);
        for _ in 0..self.rng.usize(10..150) {
            if removes {
                self.remove(model);
            } else {
                let (path, len) = (self.paths.any(&mut self.rng, model), self.rng.usize(..400));
                self.open_plainly(SLOTS - 1, path);
                self.plan_write(SLOTS - 1, None, len);
            }
        }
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
