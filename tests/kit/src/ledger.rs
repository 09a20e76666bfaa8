//! A client whose every change follows from its number, so that the count of those that were
//! acknowledged says what each byte must be after a crash.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use libfs::{Client, File, OpenOptions};

/// The length of the file that is overwritten.
const LEN: usize = 6 << 20;
/// The files that are replaced by renaming.
const NAMES: u64 = 16;

/// One writer's files, and what they must hold.
pub struct Ledger {
    writer: u64,
    /// The steps that have been acknowledged.
    done: u64,
    contents: Vec<u8>,
}

enum Step {
    Write(Range<usize>),
    Replace(u64),
}

impl Ledger {
    /// The ledger of `writer` after `done` steps.
    pub fn at(writer: u64, done: u64) -> Ledger {
        let mut ledger = Ledger { writer, done: 0, contents: vec![0; LEN] };
        (0..done).for_each(|_| ledger.acknowledge(ledger.step(ledger.done)));
        ledger
    }

    pub fn done(&self) -> u64 {
        self.done
    }

    fn step(&self, number: u64) -> (Step, Vec<u8>) {
        let mut random = fastrand::Rng::with_seed(self.writer << 48 | number);
        let len = match number % 16 {
            3 => random.usize(300_000..600_000),
            0..8 => random.usize(1..20_000),
            _ => 4096,
        };
        let (offset, mut data) = (random.usize(..=LEN - len), vec![0; len]);
        random.fill(&mut data);
        match number % 8 {
            7 => (Step::Replace(number / 8 % NAMES), data),
            _ => (Step::Write(offset..offset + len), data),
        }
    }

    fn acknowledge(&mut self, (step, data): (Step, Vec<u8>)) {
        if let Step::Write(range) = step {
            self.contents[range].copy_from_slice(&data);
        }
        self.done += 1;
    }

    fn path(&self, name: impl std::fmt::Display) -> String {
        format!("/{}.{name}", self.writer)
    }

    pub fn open(&self, client: &Client) -> io::Result<File> {
        OpenOptions::new().write(true).create(true).open(client, self.path("data"))
    }

    /// Takes the next step. Without `sync`, only persistent logs make it durable.
    pub fn advance(&mut self, client: &Client, file: &File, sync: bool) -> io::Result<()> {
        let (step, data) = self.step(self.done);
        let settle = |file: &File| if sync { file.sync_all() } else { Ok(()) };
        match &step {
            Step::Write(range) => {
                file.write_all_at(&data, range.start as u64)?;
                settle(file)?;
            }
            Step::Replace(name) => {
                let new = client.create(self.path("new"))?;
                new.write_all_at(&data, 0)?;
                settle(&new)?;
                client.rename(self.path("new"), self.path(name))?;
                settle(&new)?;
            }
        }
        self.acknowledge((step, data));
        Ok(())
    }

    /// Checks every acknowledged byte, and gives their number. The next step may have been taken in
    /// part, and is taken again by the next `advance`.
    pub fn verify(&self, client: &Client) -> Result<usize, String> {
        let read = |path: &str| match client.read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            read => read.map_err(|error| format!("cannot read {path}: {error}")),
        };
        let (path, (next, doubtful)) = (self.path("data"), self.step(self.done));
        let mut found = read(&path)?;
        found.resize(found.len().max(LEN), 0);
        if let Step::Write(range) = &next {
            for (at, &new) in range.clone().zip(&doubtful) {
                if found[at] == new {
                    found[at] = self.contents[at];
                }
            }
        }
        if found != self.contents {
            let at = found.iter().zip(&self.contents).position(|(found, due)| found != due);
            return Err(format!("{path} is wrong at {at:?} after {} steps", self.done));
        }
        let mut bytes = LEN;
        for number in self.done.saturating_sub(8 * NAMES)..self.done {
            let (Step::Replace(name), due) = self.step(number) else { continue };
            let found = read(&self.path(name))?;
            let is_next = matches!(next, Step::Replace(next) if next == name) && found == doubtful;
            if found != due && !is_next {
                return Err(format!("{} is not what step {number} made it", self.path(name)));
            }
            bytes += due.len();
        }
        Ok(bytes)
    }
}
