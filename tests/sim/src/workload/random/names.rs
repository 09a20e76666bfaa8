//! The moves on names and attributes.

use format::{Open, SetAttrs, Time};

use super::Random;
use crate::model::Model;
use crate::op::{FileOp, Meta, Op, PathOp, SLOTS, User};

impl Random {
    pub(super) fn inspect(&mut self, model: &Model) {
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

    pub(super) fn set_attrs(&mut self, model: &Model) {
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

    pub(super) fn make(&mut self, model: &Model) {
        let new = self.paths.any(&mut self.rng, model);
        let (path, op) = match self.rng.u8(..3) {
            0 => (new, PathOp::Mkdir(self.mode())),
            1 => (new, PathOp::Symlink(self.paths.target(&mut self.rng, model))),
            _ => (self.paths.old(&mut self.rng, model, false), PathOp::LinkAs(new)),
        };
        self.on(path, op);
    }

    pub(super) fn rename(&mut self, model: &Model) {
        let dir = self.one_in(3);
        let from = self.paths.old(&mut self.rng, model, dir);
        let to = match self.rng.bool() {
            true => self.paths.old(&mut self.rng, model, dir),
            false => self.paths.any(&mut self.rng, model),
        };
        let op = if self.one_in(5) { PathOp::SwapWith(to) } else { PathOp::RenameTo(to) };
        self.on(from, op);
    }

    pub(super) fn remove(&mut self, model: &Model) {
        let dir = self.one_in(3);
        let path = self.paths.old(&mut self.rng, model, dir);
        self.on(path, if dir { PathOp::Rmdir } else { PathOp::Unlink });
    }

    /// Writes a new file and renames it over an old one, with no fsync.
    pub(super) fn replace(&mut self, model: &Model) {
        let (new, len) = (self.paths.any(&mut self.rng, model), self.length());
        let old = self.paths.old(&mut self.rng, model, false);
        self.open_plainly(SLOTS - 1, new.clone());
        self.plan_write(SLOTS - 1, None, len);
        self.on(new, PathOp::RenameTo(old));
    }

    /// Makes many small files, or removes many.
    pub(super) fn churn(&mut self, model: &Model) {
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
}
