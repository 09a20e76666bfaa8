//! Operations on whole files, alone and in the mixes that Filebench made known.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Work;
use crate::files::directory::{Directory, File};
use crate::files::fileset::FileSet;
use crate::system::interrupt::Interrupt;

/// The mean length of an append.
const APPEND: usize = 16 << 10;
/// The web server's log is emptied at this length.
const LOG_BYTES: u64 = 32 << 20;

/// What one operation is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Routine {
    Stat,
    /// Open, read, close.
    Open,
    /// Create, write, fsync, close. Before that, and untimed, the oldest file is removed.
    Create,
    Varmail,
    Fileserver,
    Webserver,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Files {
    pub routine: Routine,
    pub count: u64,
    /// The length of a new file. In a mix it varies, from half of this to half as much again.
    pub len: usize,
}

pub struct SetWork {
    job: Files,
    set: FileSet,
    random: fastrand::Rng,
    oldest: usize,
    log: Option<Log>,
}

impl Files {
    /// Appends make the files of a mix longer.
    pub(super) fn bytes(self) -> u64 {
        let log = if self.routine == Routine::Webserver { LOG_BYTES } else { 0 };
        self.count * (self.len + if self.is_mix() { 2 * APPEND } else { 0 }) as u64 + log
    }

    fn is_mix(self) -> bool {
        !matches!(self.routine, Routine::Stat | Routine::Open | Routine::Create)
    }

    fn new_len(self, random: &mut fastrand::Rng) -> usize {
        if self.is_mix() { around(self.len, random) } else { self.len }
    }

    pub fn prepare(self, dir: Directory, interrupt: Interrupt) -> Result<SetWork> {
        let log = (self.routine == Routine::Webserver).then(|| Log::new(&dir)).transpose()?;
        let (set, random) = (FileSet::new(dir), fastrand::Rng::new());
        let mut work = SetWork { job: self, set, random, oldest: 0, log };
        work.switch_to(self, interrupt).map(|()| work)
    }
}

fn around(mean: usize, random: &mut fastrand::Rng) -> usize {
    random.usize(mean / 2..=mean + mean / 2)
}

impl SetWork {
    /// Goes on to another job on the same files, and adds those that it lacks.
    pub fn switch_to(&mut self, job: Files, interrupt: Interrupt) -> Result<()> {
        self.job = job;
        self.set.grow(job.count as usize, || job.new_len(&mut self.random), interrupt)
    }
}

impl Work for SetWork {
    fn step(&mut self) -> Result<Duration> {
        let SetWork { job, set, random, oldest, log } = self;
        let (count, len, added) = (set.count(), job.new_len(random), around(APPEND, random));
        let mut any = || random.usize(..count);
        Ok(match job.routine {
            Routine::Stat => set.stat(any())?,
            Routine::Open => set.read(any())?,
            Routine::Create => {
                let index = std::mem::replace(oldest, (*oldest + 1) % count);
                set.remove(index)?;
                set.create(index, len, true)?
            }
            Routine::Varmail => {
                let (new, answered) = (any(), any());
                set.remove(new)?
                    + set.create(new, len, true)?
                    + set.read(answered)?
                    + set.append(answered, added, true)?
                    + set.read(any())?
            }
            Routine::Fileserver => {
                let new = any();
                set.remove(new)?
                    + set.create(new, len, false)?
                    + set.append(any(), added, false)?
                    + set.read(any())?
                    + set.stat(any())?
            }
            Routine::Webserver => {
                let pages = (0..10).map(|_| set.read(any())).sum::<Result<Duration>>()?;
                pages + log.as_mut().map_or(Ok(Duration::ZERO), Log::append)?
            }
        })
    }

    fn verify(&mut self, interrupt: Interrupt) -> Result<()> {
        self.log.iter().try_for_each(Log::verify)?;
        self.set.verify(self.set.count().div_ceil(100_000), interrupt)
    }
}

/// A file that stays open. Each entry starts with its serial number.
struct Log {
    file: Box<dyn File>,
    entry: Vec<u8>,
    entries: u64,
}

impl Log {
    const ENTRIES: u64 = LOG_BYTES / APPEND as u64;

    fn new(dir: &Directory) -> Result<Log> {
        let mut entry = vec![0; APPEND];
        fastrand::fill(&mut entry);
        Ok(Log { file: dir.create("log")?, entry, entries: 0 })
    }

    fn offset(serial: u64) -> u64 {
        serial % Log::ENTRIES * APPEND as u64
    }

    fn append(&mut self) -> Result<Duration> {
        self.entry[..8].copy_from_slice(&self.entries.to_le_bytes());
        let (offset, began) = (Log::offset(self.entries), Instant::now());
        if offset == 0 {
            self.file.set_len(0)?;
        }
        self.file.write_all_at(&self.entry, offset)?;
        self.entries += 1;
        Ok(began.elapsed())
    }

    fn verify(&self) -> Result<()> {
        let (mut found, last) = (vec![0; APPEND], self.entries.saturating_sub(1));
        for serial in last - last % Log::ENTRIES..self.entries {
            self.file.read_exact_at(&mut found, Log::offset(serial))?;
            let right = found[..8] == serial.to_le_bytes() && found[8..] == self.entry[8..];
            ensure!(right, "wrong data came back from the log; do not trust this device");
        }
        Ok(())
    }
}
