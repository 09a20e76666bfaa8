//! Many files, each of which can be checked against what was last written to it.

use std::ffi::{CStr, OsStr};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::files::directory::{Directory, Open};
use crate::system::interrupt::Interrupt;

const FILES_PER_DIRECTORY: usize = 1000;
/// No file grows longer than this.
pub const LONGEST: usize = 1 << 20;
/// The number of places in the pool at which a file's contents can start, 8 bytes apart.
const STARTS: u64 = 8192;

/// Times cover the calls alone, not making a path or checking the data.
pub struct FileSet {
    dir: Directory,
    files: Vec<Entry>,
    /// Random bytes, of which every file holds a stretch.
    pool: Vec<u8>,
    read: Vec<u8>,
    /// The path of the file in use, with a NUL at its end.
    path: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// How often the file has been created. It is part of the name, so no name comes twice.
    generation: u32,
    len: u32,
}

impl FileSet {
    pub fn new(dir: Directory) -> FileSet {
        let mut pool = vec![0; LONGEST + 8 * STARTS as usize];
        fastrand::fill(&mut pool);
        FileSet { dir, files: Vec::new(), pool, read: vec![0; LONGEST], path: Vec::new() }
    }

    pub fn count(&self) -> usize {
        self.files.len()
    }

    /// Adds files until there are `count`.
    pub fn grow(
        &mut self,
        count: usize,
        mut len: impl FnMut() -> usize,
        interrupt: Interrupt,
    ) -> Result<()> {
        for index in self.count()..count {
            interrupt.check()?;
            if index.is_multiple_of(FILES_PER_DIRECTORY) {
                self.dir.make_below(&(index / FILES_PER_DIRECTORY).to_string())?;
            }
            self.files.push(Entry::default());
            self.create(index, len(), index + 1 == count)?;
        }
        Ok(())
    }

    /// Creates a file in the place of one that was removed, writes it, and closes it.
    pub fn create(&mut self, index: usize, len: usize, sync: bool) -> Result<Duration> {
        self.files[index] = Entry { generation: self.files[index].generation + 1, len: 0 };
        self.write(index, Open::Create, len, sync)
    }

    /// Opens a file, adds up to `len` bytes to its end, and closes it.
    pub fn append(&mut self, index: usize, len: usize, sync: bool) -> Result<Duration> {
        self.write(index, Open::Write, len, sync)
    }

    fn write(&mut self, index: usize, how: Open, len: usize, sync: bool) -> Result<Duration> {
        let old = self.take_in_hand(index);
        self.files[index].len = LONGEST.min(old + len) as u32;
        let (path, bytes) = (self.path(), &self.contents(index)[old..]);
        let began = Instant::now();
        let file = self.dir.access.open(path, how)?;
        file.write_all_at(bytes, old as u64)?;
        if sync {
            file.fsync()?;
        }
        drop(file);
        Ok(began.elapsed())
    }

    /// Opens a file, reads all of it, and closes it. Fails unless the contents are right.
    pub fn read(&mut self, index: usize) -> Result<Duration> {
        let len = self.take_in_hand(index);
        let began = Instant::now();
        let file = self.dir.access.open(self.path(), Open::Read)?;
        file.read_exact_at(&mut self.read[..len], 0)?;
        drop(file);
        let elapsed = began.elapsed();
        ensure!(
            self.read[..len] == *self.contents(index),
            "wrong data came back from {}; do not trust this device",
            self.path().display()
        );
        Ok(elapsed)
    }

    /// Fails unless the length is right.
    pub fn stat(&mut self, index: usize) -> Result<Duration> {
        let len = self.take_in_hand(index) as u64;
        let path = CStr::from_bytes_with_nul(&self.path)?;
        let began = Instant::now();
        let found = self.dir.access.len(path)?;
        let elapsed = began.elapsed();
        ensure!(
            found == len,
            "{} has {found} bytes and not {len}; do not trust this device",
            self.path().display()
        );
        Ok(elapsed)
    }

    pub fn remove(&mut self, index: usize) -> Result<Duration> {
        self.take_in_hand(index);
        let began = Instant::now();
        self.dir.access.remove(self.path())?;
        Ok(began.elapsed())
    }

    /// Checks the length and the contents of every `step`th file.
    pub fn verify(&mut self, step: usize, interrupt: Interrupt) -> Result<()> {
        (0..self.count()).step_by(step).try_for_each(|index| {
            interrupt.check()?;
            self.stat(index).and_then(|_| self.read(index)).map(drop)
        })
    }

    /// Sets the path, and gives the file's length.
    fn take_in_hand(&mut self, index: usize) -> usize {
        let Entry { generation, len } = self.files[index];
        self.path.clear();
        self.path.extend(self.dir.path.as_os_str().as_bytes());
        write!(self.path, "/{}/{index}.{generation}\0", index / FILES_PER_DIRECTORY)
            .expect("a vector takes every write");
        len as usize
    }

    fn path(&self) -> &Path {
        OsStr::from_bytes(&self.path[..self.path.len() - 1]).as_ref()
    }

    /// Neighbours, and the generations of one file, start at different places.
    fn contents(&self, index: usize) -> &[u8] {
        let Entry { generation, len } = self.files[index];
        let start = (index as u64 + 4099 * u64::from(generation)) % STARTS;
        &self.pool[8 * start as usize..][..len as usize]
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::files::directory::Access;

    #[test]
    fn stale_swapped_damaged_and_overlong_files_are_noticed() {
        let dir = tempfile::tempdir().unwrap();
        let mut set = FileSet::new(Directory { path: dir.path().into(), access: Access::Kernel });
        set.grow(2, || 100, Interrupt::NEVER).unwrap();
        let contents = |name: &str| fs::read(dir.path().join(name)).unwrap();
        let stale = contents("0/0.1");
        set.remove(0).unwrap();
        set.create(0, 60, true).unwrap();
        set.append(0, 40, false).unwrap();
        set.verify(1, Interrupt::NEVER).unwrap();

        let (mut damaged, overlong) = (contents("0/0.2"), [contents("0/0.2"), vec![0]].concat());
        damaged[99] ^= 1;
        for wrong in [stale, contents("0/1.1"), damaged, overlong] {
            fs::write(dir.path().join("0/0.2"), wrong).unwrap();
            let error = set.verify(1, Interrupt::NEVER).unwrap_err();
            assert!(error.to_string().contains("do not trust"), "{error}");
        }
    }
}
