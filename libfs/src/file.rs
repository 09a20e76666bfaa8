//! Open files.

use std::ffi::OsStr;
use std::fmt;
use std::fs::Permissions;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::SystemTime;

use format::SetAttrs;
use protocol::queue::{Call, Lock, Opened};
use rustix::io::Errno;

use crate::Metadata;
use crate::engine::{Handle, checked_offset, locked};
use crate::metadata::{new_mode, new_times};
use crate::os::{self, Socket};

/// How every write to a file is made.
#[derive(Clone, Copy, Default)]
pub(crate) struct WriteMode {
    /// It goes to the end of the file.
    pub append: bool,
    /// It is made durable before it returns.
    pub durable: bool,
}

/// An open file, which is closed when it is dropped.
///
/// `read_at` and `write_at` come from [`FileExt`]. They leave the position alone, and threads can
/// use them on one file at once. A transfer of more than 256 KiB is made in pieces.
///
/// ```no_run
/// use std::os::unix::fs::FileExt;
///
/// # let fs = libfs::Client::connect(libfs::default_socket())?;
/// let table = fs.create("/table")?;
/// std::thread::scope(|threads| {
///     let other = threads.spawn(|| table.write_all_at(&[1; 4096], 4096));
///     table.write_all_at(&[0; 4096], 0).and(other.join().unwrap())
/// })?;
/// table.sync_all()?; // Covers the writes of both threads.
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct File {
    handle: Handle<Socket>,
    write_mode: WriteMode,
    /// The same file opened on the mount, once the kernel has turned out to keep the locks.
    on_mount: OnceLock<std::fs::File>,
    position: Mutex<u64>,
}

impl File {
    pub(crate) fn new(handle: Handle<Socket>, write_mode: WriteMode) -> File {
        File { handle, write_mode, on_mount: OnceLock::new(), position: Mutex::new(0) }
    }

    #[inline]
    pub(crate) fn handle(&self) -> &Handle<Socket> {
        &self.handle
    }

    /// Where a write at `offset` goes: there, or with `None` to the end of the file.
    pub(crate) fn write_offset(&self, offset: u64) -> io::Result<Option<u64>> {
        Ok((!self.write_mode.append).then_some(checked_offset(offset)?))
    }

    /// Makes the file's contents, attributes and name durable. With persistent logs they are
    /// already, and this does not go to the runtime.
    pub fn sync_all(&self) -> io::Result<()> {
        self.handle.sync()
    }

    /// The same as [`sync_all`](Self::sync_all), which costs no more.
    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    /// Cuts the file short, or extends it with a hole. The position stays where it is.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        let len = checked_offset(len)?;
        self.handle.call(|file| Call::SetLen { file, len })
    }

    /// Fills the holes in a range, extending the file if need be, so that no write there fails for
    /// want of space. It writes zeros, and takes as long as that does.
    pub fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.handle.call(|file| Call::Allocate { file, offset, len, keep_size: false })
    }

    /// Makes a range read as zeros, and frees the blocks that it covers. The length stays as it is.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        self.handle.call(|file| Call::Punch { file, offset, len })
    }

    /// Moves the position to the first data from `offset` on. `ENXIO` if there is none.
    pub fn seek_data(&self, offset: u64) -> io::Result<u64> {
        self.seek_for(offset, false)
    }

    /// Moves the position to the first hole from `offset` on, or to the end. `ENXIO` from the end on.
    pub fn seek_hole(&self, offset: u64) -> io::Result<u64> {
        self.seek_for(offset, true)
    }

    fn seek_for(&self, offset: u64, hole: bool) -> io::Result<u64> {
        let mut position = self.position()?;
        self.handle
            .call(|file| Call::Seek { file, offset, hole })
            .inspect(|&found| *position = found)
    }

    /// Describes the file.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.handle.call(|file| Call::FileStat { file }).map(Metadata::new)
    }

    /// Changes the file's mode.
    pub fn set_permissions(&self, to: Permissions) -> io::Result<()> {
        self.set_attrs(new_mode(&to))
    }

    /// Sets the times that are given.
    pub fn set_times(
        &self,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        self.set_attrs(new_times(accessed, modified))
    }

    fn set_attrs(&self, attrs: SetAttrs) -> io::Result<()> {
        self.handle.call(|file| Call::FileSetAttrs { file, attrs })
    }

    fn position(&self) -> io::Result<MutexGuard<'_, u64>> {
        self.handle.connection().peer().check()?;
        Ok(locked(self.position.lock()))
    }

    /// Gives the number of bytes written, and moves `offset` just past them.
    pub(crate) fn write_from(
        &self,
        data: &[u8],
        offset: &mut u64,
        append: bool,
    ) -> io::Result<usize> {
        let written = self.handle.write(data, offset, append)?;
        if self.write_mode.durable { self.sync_all().map(|()| written) } else { Ok(written) }
    }

    /// Sets an advisory lock with whoever keeps them: the runtime, or the kernel if it is mounted.
    pub(crate) fn set_lock(&self, lock: Lock, wait: bool) -> io::Result<()> {
        loop {
            self.handle.connection().peer().check()?;
            if let Some(file) = self.on_mount.get() {
                return os::locks::set_lock(file, lock, wait);
            }
            let Some(path) = self.handle.set_lock(lock, wait)? else { return Ok(()) };
            drop(self.on_mount.set(self.open_on_mount(OsStr::from_bytes(&path))?));
        }
    }

    fn open_on_mount(&self, path: &OsStr) -> io::Result<std::fs::File> {
        let &Opened { readable, writable, .. } = self.handle.opened();
        std::fs::File::options().read(readable).write(writable).open(path).map_err(|error| {
            let text = format!(
                "the mount keeps the locks, and this process cannot open the file there: {error}"
            );
            io::Error::new(error.kind(), text)
        })
    }
}

impl FileExt for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.handle.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.write_from(buf, &mut checked_offset(offset)?, self.write_mode.append)
    }
}

impl Read for &File {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let mut position = self.position()?;
        self.read_at(buf, *position).inspect(|&len| *position += len as u64)
    }
}

impl Write for &File {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        self.write_from(buf, &mut *self.position()?, self.write_mode.append)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let mut position = self.position()?;
        let (base, step) = match to {
            SeekFrom::Start(offset) => (offset, 0),
            SeekFrom::Current(step) => (*position, step),
            SeekFrom::End(step) => (self.metadata()?.len(), step),
        };
        *position = checked_offset(base.checked_add_signed(step).ok_or(Errno::INVAL)?)?;
        Ok(*position)
    }
}

impl Read for File {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buf)
    }
}

impl Write for File {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        (&*self).write(buf)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        (&*self).seek(to)
    }
}

// The handle closes the file. This stays because `File: Drop` is part of the released API.
impl Drop for File {
    fn drop(&mut self) {}
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let descriptor = self.handle.opened().descriptor;
        f.debug_struct("File").field("descriptor", &descriptor.0).finish_non_exhaustive()
    }
}
