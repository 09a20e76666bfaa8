//! Open files.

use std::fmt;
use std::fs::Permissions;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::SystemTime;

use format::{Ino, Kind, MAX_FILE_SIZE, Open, SetAttrs};
use protocol::queue::{Call, Command, Descriptor, Opened, WINDOW_BYTES};
use rustix::io::Errno;

use crate::connection::{Connection, locked};
use crate::inode::Inode;
use crate::metadata::{new_mode, new_times};
use crate::path::bytes;
use crate::read::{read, read_long};
use crate::write::write;
use crate::{Client, Metadata};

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
    pub(crate) connection: Arc<Connection>,
    pub(crate) descriptor: Descriptor,
    /// Without one, nothing is queued or cached.
    pub(crate) inode: Option<Arc<Inode>>,
    ino: Ino,
    pub(crate) readable: bool,
    pub(crate) writable: bool,
    pub(crate) append: bool,
    /// Each write is made durable.
    pub(crate) durable: bool,
    /// The same file on the mount, which holds the locks.
    pub(crate) twin: OnceLock<std::fs::File>,
    /// Nobody could tell when exactly it is closed: it cannot write, and has taken no lock.
    pub(crate) closes_quietly: AtomicBool,
    position: Mutex<u64>,
}

impl File {
    pub(crate) fn open(client: &Client, path: &Path, how: Open) -> io::Result<File> {
        let opened = client.connection.call(Call::Open { path: bytes(&path)?, how })?;
        let mut file = File::new(client, opened, true);
        file.closes_quietly = (!file.writable).into();
        Ok(file)
    }

    pub(crate) fn new(client: &Client, opened: Opened, leased: bool) -> File {
        let (Opened { descriptor, ino, kind, readable, writable }, connection) =
            (opened, client.connection.clone());
        let inode = (leased && kind == Kind::File).then(|| connection.inodes.open(ino));
        let (append, durable, twin, closes_quietly, position) = Default::default();
        File {
            connection,
            descriptor,
            inode,
            ino,
            readable,
            writable,
            append,
            durable,
            twin,
            closes_quietly,
            position,
        }
    }

    /// Makes the file's contents, attributes and name durable. With persistent logs they are
    /// already, and this does not go to the runtime.
    pub fn sync_all(&self) -> io::Result<()> {
        let Connection { persistent, link, .. } = &*self.connection;
        link.check()?;
        let noted = || locked(self.connection.log.lock()).note_sync(link, self.descriptor);
        let unmapped = || {
            !link.control().signs.is_mounted()
                || self.inode.as_ref().is_some_and(|inode| inode.is_leased(link))
        };
        if *persistent && !link.board().in_trouble() && unmapped() && (!self.writable || noted()) {
            return Ok(());
        }
        self.connection.turn()?.run(Command::Sync { file: self.descriptor }).map(drop)
    }

    /// The same as [`sync_all`](Self::sync_all), which costs no more.
    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    /// Cuts the file short, or extends it with a hole. The position stays where it is.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        self.connection.call(Call::SetLen { file: self.descriptor, len: checked(len)? })
    }

    /// Fills the holes in a range, extending the file if need be, so that no write there fails for
    /// want of space. It writes zeros, and takes as long as that does.
    pub fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        self.connection.call(Call::Allocate {
            file: self.descriptor,
            offset,
            len,
            keep_size: false,
        })
    }

    /// Makes a range read as zeros, and frees the blocks that it covers. The length stays as it is.
    pub fn punch_hole(&self, offset: u64, len: u64) -> io::Result<()> {
        self.connection.call(Call::Punch { file: self.descriptor, offset, len })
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
        self.connection
            .call(Call::Seek { file: self.descriptor, offset, hole })
            .inspect(|&found| *position = found)
    }

    /// Describes the file.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.connection.call(Call::FileStat { file: self.descriptor }).map(Metadata)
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
        self.connection.call(Call::FileSetAttrs { file: self.descriptor, attrs })
    }

    pub(crate) fn entries_after(&self, after: &[u8]) -> io::Result<Vec<format::DirEntry>> {
        self.connection.call(Call::ReadDir { file: self.descriptor, after })
    }

    fn position(&self) -> io::Result<MutexGuard<'_, u64>> {
        self.connection.link.check()?;
        Ok(locked(self.position.lock()))
    }

    /// Gives the number of bytes written, and moves `offset` just past them.
    pub(crate) fn write_from(
        &self,
        data: &[u8],
        offset: &mut u64,
        append: bool,
    ) -> io::Result<usize> {
        let written = in_pieces(data.len(), |piece| {
            let end = write(self, &data[piece.clone()], (!append).then_some(*offset))?;
            if !piece.is_empty() {
                *offset = end;
            }
            Ok(piece.len())
        })?;
        if self.durable { self.sync_all().map(|()| written) } else { Ok(written) }
    }
}

/// Moves `len` bytes a window at a time, until a piece comes up short. As with a system call, an
/// error after some progress gives the count so far. An empty transfer is still checked.
fn in_pieces(
    len: usize,
    mut transfer: impl FnMut(std::ops::Range<usize>) -> io::Result<usize>,
) -> io::Result<usize> {
    let mut done = 0;
    loop {
        let end = len.min(done + WINDOW_BYTES);
        match transfer(done..end) {
            Ok(moved) => done += moved,
            Err(error) if done == 0 => return Err(error),
            Err(_) => {}
        }
        if done < end || done == len {
            return Ok(done);
        }
    }
}

/// Refuses what would be a negative `off_t`.
pub(crate) fn checked(offset: u64) -> io::Result<u64> {
    if offset <= MAX_FILE_SIZE { Ok(offset) } else { Err(Errno::INVAL.into()) }
}

impl FileExt for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let offset = checked(offset)?;
        if buf.len() > WINDOW_BYTES {
            read_long(self, buf, offset)
        } else {
            read(self, buf, offset)
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.write_from(buf, &mut checked(offset)?, self.append)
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
        self.write_from(buf, &mut *self.position()?, self.append)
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
        *position = checked(base.checked_add_signed(step).ok_or(Errno::INVAL)?)?;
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

impl Drop for File {
    fn drop(&mut self) {
        if self.inode.is_some() && !self.connection.link.is_forked() {
            self.connection.inodes.close(self.ino);
        }
        // This fails only without a runtime, and then nothing is left to close.
        let (connection, file) = (&self.connection, self.descriptor);
        let _ = connection.turn().and_then(|mut turn| match *self.closes_quietly.get_mut() {
            true => turn.end().send(&connection.link, Command::Close { file }),
            false => turn.run(Command::Close { file }).map(drop),
        });
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").field("descriptor", &self.descriptor.0).finish_non_exhaustive()
    }
}
