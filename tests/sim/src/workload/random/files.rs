//! The moves that open files and use their contents.

use format::{BLOCK, BLOCK_BYTES, Open};
use runtime::MAX_IO;

use super::{Profile, Random};
use crate::model::Model;
use crate::op::{Data, FileOp, Op, SLOTS};
use crate::tree::FAR;

impl Random {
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

    pub(super) fn length(&mut self) -> usize {
        match self.rng.u8(..100) {
            0 => self.rng.usize(..=MAX_IO),
            1 => 0,
            2..30 => self.rng.usize(1..300),
            30..65 => BLOCK * self.rng.usize(1..4),
            _ => self.rng.usize(1..12_000),
        }
    }

    pub(super) fn plan_write(&mut self, slot: usize, offset: Option<u64>, len: usize) {
        let data = Data { len, seed: self.rng.u64(..) };
        self.planned.push_back(Op::File(slot, FileOp::Write(offset, data)));
    }

    pub(super) fn open(&mut self, model: &Model) {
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

    pub(super) fn close(&mut self, _: &Model) {
        self.planned.push_back(Op::Close(self.rng.usize(..SLOTS)));
    }

    pub(super) fn write(&mut self, model: &Model) {
        let ((slot, len), bytes) = (self.file(model), self.length());
        let offset = (!self.one_in(4)).then(|| self.offset(len));
        self.plan_write(slot, offset, bytes);
    }

    pub(super) fn stream(&mut self, model: &Model) {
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
    pub(super) fn scatter(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let blocks = (len / BLOCK_BYTES).clamp(100, 4000);
        for _ in 0..self.rng.usize(20..200) {
            let offset = self.rng.u64(..blocks) * BLOCK_BYTES;
            self.plan_write(slot, Some(offset), BLOCK);
        }
    }

    pub(super) fn read(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let op =
            FileOp::Read(self.offset(len), if self.one_in(4) { MAX_IO } else { self.length() });
        self.planned.push_back(Op::File(slot, op));
    }

    pub(super) fn set_len(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let op = FileOp::SetLen(self.offset(len));
        self.planned.push_back(Op::File(slot, op));
    }

    pub(super) fn punch(&mut self, model: &Model) {
        let (slot, len) = self.file(model);
        let offset = self.offset(len);
        let (unit, span) = if offset.is_multiple_of(BLOCK_BYTES) && !self.one_in(4) {
            (BLOCK_BYTES, 32 * BLOCK_BYTES)
        } else {
            (1, BLOCK_BYTES)
        };
        let len = unit * self.rng.u64(1..=(span - offset % span) / unit);
        self.planned.push_back(Op::File(slot, FileOp::Punch(offset, len)));
    }

    pub(super) fn xattrs(&mut self, model: &Model) {
        let ((slot, _), longest) = (self.file(model), self.pick(&[10, 300, 3000]));
        let name = self.pick(&["trusted.a", "trusted.b", "security.c"]).into();
        let value = (!self.one_in(4))
            .then(|| Data { len: self.rng.usize(..longest), seed: self.rng.u64(..) });
        let op = if self.one_in(4) { FileOp::Xattrs } else { FileOp::SetXattr(name, value) };
        self.planned.push_back(Op::File(slot, op));
    }

    pub(super) fn fsync(&mut self, model: &Model) {
        let (slot, _) = self.file(model);
        self.planned.push_back(Op::File(slot, FileOp::Sync));
    }
}
