//! The directory that holds one runtime's persistent logs.

use std::fs::{DirBuilder, File, TryLockError};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::{io, thread};

use rustix::fs::{self, AtFlags, Dir, FallocateFlags, IFlags, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::{LogMapping, LogSource, LogStore, Medium, Persistent};

const OWN: &str = "csdfs-runtime.log";

fn log_name(id: u64) -> String {
    format!("csdfs-{id:016x}.log")
}

fn is_log_name(name: &str) -> bool {
    let id = name.get(6..22).and_then(|digits| u64::from_str_radix(digits, 16).ok());
    id.is_some_and(|id| log_name(id) == name)
}

/// A directory of logs, locked against other runtimes until the last clone is dropped.
#[derive(Clone)]
pub struct Directory(Arc<Locked>);

struct Locked {
    path: PathBuf,
    dir: File,
    medium: Medium,
    chores: mpsc::Sender<Chore>,
}

/// Whichever of these comes last frees a log's blocks, which is too slow for a reactor.
enum Chore {
    Remove(u64),
    Close(File),
}

impl Directory {
    /// Opens and locks the directory, which is made if only its parent exists. If another runtime
    /// has it, the error is [`io::ErrorKind::ResourceBusy`].
    pub fn open(path: &Path) -> io::Result<Directory> {
        let made = match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if !path.exists() => return Err(error),
            result => result.is_ok(),
        };
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = File::from(fs::open(path, flags, Mode::empty())?);
        if made {
            fs::fsync(fs::openat(&dir, "..", flags, Mode::empty())?)?;
        }
        dir.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(io::ErrorKind::ResourceBusy, "another runtime keeps its logs there")
            }
            TryLockError::Error(error) => error,
        })?;

        let name = log_name(random()?);
        let probe = create(&dir, &name)?;
        remove(&dir, &name)?;
        let medium = LogMapping::medium_of(probe.as_fd())?;

        // A duplicate would share the lock, and the thread lasts as long as any `LogFile`.
        let unlocked = File::from(fs::openat(&dir, ".", flags, Mode::empty())?);
        let (chores, queue) = mpsc::channel();
        thread::Builder::new().name("csdfs-logs".into()).spawn(move || {
            for chore in queue {
                match chore {
                    // What is left behind goes with the next `clear`.
                    Chore::Remove(id) => drop(remove(&unlocked, &log_name(id))),
                    Chore::Close(file) => drop(file),
                }
            }
        })?;
        Ok(Directory(Arc::new(Locked { path: path.to_owned(), dir, medium, chores })))
    }

    /// What the logs lie on.
    pub fn medium(&self) -> Medium {
        self.0.medium
    }

    /// Makes a client's write log. This blocks until the file is allocated, zeroed, and durable
    /// with its name. It stays until [`LogStore::remove_log`] or [`LogStore::clear`].
    pub fn create_log(&self, capacity: usize) -> io::Result<LogFile> {
        let id = random()?;
        Ok(self.log_file(self.allocate(&log_name(id), capacity)?, id, capacity))
    }

    fn log_file(&self, file: File, id: u64, capacity: usize) -> LogFile {
        LogFile { file: Some(file), id, capacity, chores: self.0.chores.clone() }
    }

    fn allocate(&self, name: &str, len: usize) -> io::Result<File> {
        let file = create(&self.0.dir, name)?;
        let filled = self.fill(&file, len);
        if let Err(error) = filled.and_then(|()| self.0.dir.sync_all()) {
            remove(&self.0.dir, name)?;
            return Err(error);
        }
        Ok(file)
    }

    /// Leaves a store through a mapping nothing to allocate, for that could only fail with SIGBUS.
    fn fill(&self, file: &File, len: usize) -> io::Result<()> {
        // Btrfs would otherwise need new blocks for each write. Other file systems refuse the flag.
        let _ = fs::ioctl_getflags(file).map(|old| fs::ioctl_setflags(file, old | IFlags::NOCOW));
        match retry_on_intr(|| fs::fallocate(file, FallocateFlags::empty(), 0, len as u64)) {
            Ok(()) if self.0.medium == Medium::Emulated => return Ok(()),
            Ok(()) | Err(Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno.into()),
        }
        // Reserved extents still change on their first write. Going a page at a time keeps the
        // kernel from caching the file in large folios, which an `msync` would write back whole.
        let zeros = [0; 4096];
        for at in (0..len).step_by(zeros.len()) {
            file.write_all_at(&zeros[..zeros.len().min(len - at)], at as u64)?;
        }
        file.sync_all()
    }

    /// The regular file of that name and its length, if there is one. Makes it durable.
    fn existing(&self, name: &str) -> io::Result<Option<(File, usize)>> {
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = match fs::openat(&self.0.dir, name, flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(None),
            opened => File::from(opened?),
        };
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Ok(None);
        }
        file.sync_data()?;
        Ok(Some((file, usize::try_from(metadata.len()).map_err(|_| Errno::FBIG)?)))
    }
}

fn create(dir: &File, name: &str) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(fs::openat(dir, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn remove(dir: &File, name: &str) -> io::Result<()> {
    match fs::unlinkat(dir, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(errno) => Err(errno.into()),
    }
}

fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))?;
    Ok(u64::from_ne_bytes(bytes))
}

impl LogStore for Directory {
    fn name(&self) -> String {
        self.0.path.display().to_string()
    }

    fn open_own(&self) -> io::Result<Option<Rc<dyn Persistent>>> {
        let Some((file, 1..)) = self.existing(OWN)? else { return Ok(None) };
        Ok(Some(Rc::new(LogMapping::map(file.as_fd())?)))
    }

    fn create_own(&self, len: usize) -> io::Result<Rc<dyn Persistent>> {
        Ok(Rc::new(LogMapping::map(self.allocate(OWN, len)?.as_fd())?))
    }

    fn open_log(&self, id: u64) -> io::Result<Option<Rc<dyn LogSource>>> {
        let found = self.existing(&log_name(id))?;
        Ok(found.map(|(file, len)| Rc::new(self.log_file(file, id, len)) as _))
    }

    fn remove_log(&self, id: u64) {
        let _ = self.0.chores.send(Chore::Remove(id));
    }

    fn clear(&self) -> io::Result<()> {
        let entries = Dir::read_from(&self.0.dir)?.collect::<Result<Vec<_>, _>>()?;
        let names = entries.iter().filter_map(|entry| entry.file_name().to_str().ok());
        for name in names.filter(|name| is_log_name(name)).chain([OWN]) {
            remove(&self.0.dir, name)?;
        }
        self.0.dir.sync_all()
    }
}

/// A client's write log, as the runtime holds it. It is read with `pread`, so a client that
/// shrinks it causes an error and no SIGBUS.
pub struct LogFile {
    /// Taken only on drop.
    file: Option<File>,
    id: u64,
    capacity: usize,
    chores: mpsc::Sender<Chore>,
}

impl LogFile {
    /// Its name in the [`LogStore`].
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The size that it was made with.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    fn file(&self) -> &File {
        self.file.as_ref().expect("it has not been dropped")
    }
}

/// What the client passes to [`LogMapping::map`].
impl AsFd for LogFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file().as_fd()
    }
}

impl LogSource for LogFile {
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()> {
        self.file().read_exact_at(into, offset as u64)
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        let _ = self.file.take().map(|file| self.chores.send(Chore::Close(file)));
    }
}
