//! The functions of `std::fs`, on a connection to a runtime.

use std::ffi::OsString;
use std::fs::Permissions;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use format::{Kind, Rename, SetAttrs};
use protocol::queue::Call;
use rustix::io::Errno;

use crate::engine::{Connection, Handle};
use crate::metadata::{new_device, new_mode, new_owner, new_times};
use crate::os::{self, Role, Socket, umask};
use crate::path::bytes;
use crate::{Batch, File, Metadata, OpenOptions, Query, ReadDir, Search, Statfs};

/// The most file data that a client caches, unless it is told otherwise.
pub(crate) const CACHE_BYTES: usize = 64 << 20;

/// What [`Client::rename_with`] does about the two names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RenameMode {
    /// Replaces what has the new name.
    Replace,
    /// Fails if the new name is taken.
    NoReplace,
    /// Swaps two files, which must both exist.
    Exchange,
    /// As `Replace`, and leaves a character device 0:0 at the old name.
    Whiteout,
}

/// A connection to a runtime. Clones and open files share it, and it ends with the last of them.
///
/// It acts as the user and groups that the process had when it connected. Up to 14 threads can be
/// in a call at once; more take turns.
#[derive(Clone)]
pub struct Client {
    connection: Arc<Connection<Socket>>,
    umask: u32,
}

impl Client {
    /// Connects to the runtime that listens on `socket`, and notes the process's umask.
    pub fn connect(socket: impl AsRef<Path>) -> io::Result<Client> {
        Client::connect_with_cache(socket, CACHE_BYTES)
    }

    /// As [`connect`](Self::connect), caching up to `bytes` of file data instead of 64 MiB. Less
    /// than 64 KiB turns that cache off.
    pub fn connect_with_cache(socket: impl AsRef<Path>, bytes: usize) -> io::Result<Client> {
        os::connect(socket.as_ref(), Role::User, bytes, |_| Ok(())).map(Client::new)
    }

    pub(crate) fn new(connection: Arc<Connection<Socket>>) -> Client {
        Client { connection, umask: umask::current() }
    }

    #[inline]
    pub(crate) fn connection(&self) -> &Arc<Connection<Socket>> {
        &self.connection
    }

    /// A clone that creates files and directories under `umask`. A client does not follow changes
    /// to the process's umask, since looking it up costs more than creating a file does.
    #[must_use]
    pub fn with_umask(&self, umask: u32) -> Client {
        Client { connection: self.connection.clone(), umask: umask & 0o777 }
    }

    fn masked(&self, mode: u32) -> u16 {
        (mode & !self.umask & 0o7777) as u16
    }

    /// Whether the memory shared with the runtime is in hugepages rather than ordinary ones.
    pub fn hugepages(&self) -> bool {
        self.connection.peer().transport().hugepages()
    }

    /// A queue for many transfers at once, of up to `buffer_len` bytes each. That is at most
    /// 256 KiB, and a client has at most 8 batches.
    pub fn batch<'files>(&self, buffer_len: usize) -> io::Result<Batch<'files>> {
        Batch::new(self.connection.clone(), buffer_len)
    }

    /// Opens a file for reading.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions::new().read(true).open(self, path)
    }

    /// Opens a file for writing, creating or emptying it.
    pub fn create(&self, path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions::new().write(true).create(true).truncate(true).open(self, path)
    }

    /// Reads a whole file.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let mut file = self.open(path)?;
        let mut contents = Vec::new();
        contents.try_reserve_exact(file.metadata()?.len().try_into().unwrap_or(usize::MAX))?;
        file.read_to_end(&mut contents)?;
        Ok(contents)
    }

    /// Makes `contents` the whole of a file, which is created if it is missing.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> io::Result<()> {
        self.create(path)?.write_all(contents.as_ref())
    }

    /// Describes what `path` leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.connection.stat(bytes(&path)?, true).map(|found| Metadata::new(found.stat))
    }

    /// Describes `path` without following a final symbolic link.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        self.connection.stat(bytes(&path)?, false).map(|found| Metadata::new(found.stat))
    }

    /// Lists a directory in the byte order of its names, without `.` and `..`.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> io::Result<ReadDir> {
        ReadDir::open(&self.connection, path.as_ref())
    }

    /// Creates a directory.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.create_dir_with_mode(path, 0o777)
    }

    /// Creates a directory with the permissions of `mode` that the umask leaves.
    pub fn create_dir_with_mode(&self, path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        self.connection.call(Call::Mkdir { path: bytes(&path)?, mode: self.masked(mode) })
    }

    /// Creates a directory and those above it, so far as they are missing.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let ensure = |dir: &Path| match self.create_dir(dir) {
            Err(_) if self.metadata(dir).is_ok_and(|found| found.is_dir()) => Ok(()),
            result => result,
        };
        let mut missing = Vec::new();
        for dir in path.as_ref().ancestors().filter(|dir| !dir.as_os_str().is_empty()) {
            match ensure(dir) {
                Err(error) if error.kind() == ErrorKind::NotFound => missing.push(dir),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        missing.into_iter().rev().try_for_each(ensure)
    }

    /// Removes a name of a file. The file lasts for as long as it is open.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.connection.call(Call::Unlink { path: bytes(&path)? })
    }

    /// Removes an empty directory.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.connection.call(Call::Rmdir { path: bytes(&path)? })
    }

    /// Removes a directory and all that is in it. Symbolic links are removed, not followed.
    ///
    /// It works by path, so do not use it on a tree that a less trusted user can change meanwhile.
    pub fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        if self.symlink_metadata(&path)?.is_symlink() {
            return self.remove_file(path);
        }
        let mut open = vec![self.read_dir(path)?];
        while let Some(dir) = open.last_mut() {
            let step = match dir.next().transpose()? {
                Some(entry) if entry.file_type()?.is_dir() => {
                    self.read_dir(entry.path()).map(|below| open.push(below))
                }
                Some(entry) => self.remove_file(entry.path()),
                None => open.pop().map_or(Ok(()), |emptied| self.remove_dir(emptied.path())),
            };
            match step {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                result => result?,
            }
        }
        Ok(())
    }

    /// Gives a file or directory another name, atomically replacing what had that name.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        self.rename_with(from, to, RenameMode::Replace)
    }

    /// As `renameat2`.
    pub fn rename_with(
        &self,
        from: impl AsRef<Path>,
        to: impl AsRef<Path>,
        mode: RenameMode,
    ) -> io::Result<()> {
        let how = Rename {
            no_replace: mode == RenameMode::NoReplace,
            exchange: mode == RenameMode::Exchange,
            whiteout: mode == RenameMode::Whiteout,
        };
        self.connection.call(Call::Rename { from: bytes(&from)?, to: bytes(&to)?, how })
    }

    /// As `mknod`: `mode` holds the type, and only root may make a device. Pipes, sockets and
    /// devices can be opened only through the mount.
    pub fn mknod(&self, path: impl AsRef<Path>, mode: u32, rdev: u64) -> io::Result<()> {
        let kind = match if mode < 0o10_000 { Some(Kind::File) } else { Kind::from_mode(mode) } {
            Some(Kind::Dir) => return Err(Errno::PERM.into()),
            Some(Kind::Symlink) | None => return Err(Errno::INVAL.into()),
            Some(kind) => kind,
        };
        let mode = self.masked(mode);
        let device = new_device(rdev)?;
        self.connection.call(Call::Mknod { path: bytes(&path)?, kind, mode, device })
    }

    /// The size of the file system, and what is free.
    pub fn statfs(&self) -> io::Result<Statfs> {
        self.connection.call(Call::Capacity).map(Statfs::new)
    }

    /// Gives `original` the further name `link`.
    pub fn hard_link(&self, original: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        self.connection.call(Call::Link { existing: bytes(&original)?, new: bytes(&link)? })
    }

    /// Creates the symbolic link `link`, which points to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        self.connection.call(Call::Symlink { target: bytes(&target)?, path: bytes(&link)? })
    }

    /// What a symbolic link points to.
    pub fn read_link(&self, path: impl AsRef<Path>) -> io::Result<PathBuf> {
        let target = self.connection.call(Call::ReadLink { path: bytes(&path)? })?;
        Ok(OsString::from_vec(target).into())
    }

    /// Changes the mode of what `path` leads to.
    pub fn set_permissions(&self, path: impl AsRef<Path>, to: Permissions) -> io::Result<()> {
        self.set_attrs(path.as_ref(), true, new_mode(&to))
    }

    /// Changes the owner, the group or both of what `path` leads to.
    pub fn chown(
        &self,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        self.set_attrs(path.as_ref(), true, new_owner(uid, gid))
    }

    /// As [`chown`](Self::chown), without following a final symbolic link.
    pub fn lchown(
        &self,
        path: impl AsRef<Path>,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> io::Result<()> {
        self.set_attrs(path.as_ref(), false, new_owner(uid, gid))
    }

    /// Sets the times that are given, of what `path` leads to.
    pub fn set_times(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        self.set_attrs(path.as_ref(), true, new_times(accessed, modified))
    }

    /// As [`set_times`](Self::set_times), without following a final symbolic link.
    pub fn set_times_nofollow(
        &self,
        path: impl AsRef<Path>,
        accessed: Option<SystemTime>,
        modified: Option<SystemTime>,
    ) -> io::Result<()> {
        self.set_attrs(path.as_ref(), false, new_times(accessed, modified))
    }

    fn set_attrs(&self, path: &Path, follow: bool, attrs: SetAttrs) -> io::Result<()> {
        self.connection.call(Call::SetAttrs { path: bytes(&path)?, follow, attrs })
    }

    /// Makes every change so far durable, whichever client made it.
    pub fn sync(&self) -> io::Result<()> {
        self.connection.call(Call::SyncAll)
    }

    /// The runtime's state and counters, as `csdfs status --json` prints them.
    pub fn status_json(&self) -> io::Result<String> {
        self.connection.call(Call::Status)
    }

    /// Checkpoints every change so far. `EPERM` for all but root and the runtime's user.
    pub fn checkpoint(&self) -> io::Result<()> {
        self.connection.call(Call::Checkpoint)
    }

    /// Collects garbage. `EPERM` for all but root and the runtime's user.
    pub fn gc(&self) -> io::Result<()> {
        self.connection.call(Call::Collect)
    }

    /// Stops the runtime, and returns once it has let go of its device. `EPERM` for all but root
    /// and the runtime's user.
    pub fn stop(&self) -> io::Result<()> {
        let peer = self.connection.peer();
        match self.connection.call::<()>(Call::Stop) {
            // Somebody else's stop may have come first, and its outcome is announced to all.
            Err(error) if error.kind() == ErrorKind::NotConnected && !peer.is_forked() => {}
            result => result?,
        }
        peer.transport().await_stop(|| peer.mark_lost())
    }

    /// Runs `search` in the drive, over a file or over all the regular files below a directory.
    /// Each file is seen as of its latest close or `fsync`. Symbolic links below `path` are not
    /// followed.
    ///
    /// A search that cannot run fails with [`InvalidInput`](ErrorKind::InvalidInput), and says why.
    /// A query waits while others use the memory that it needs. If waiting cannot help, it fails
    /// with [`OutOfMemory`](ErrorKind::OutOfMemory), here or as it goes on.
    ///
    /// ```no_run
    /// use libfs::{Client, Finding, Grep, Report};
    ///
    /// let fs = Client::connect(libfs::default_socket())?;
    /// let search = Grep::new(b"time(d )?out").ignore_case(true).report(Report::Counts);
    /// for finding in fs.query("/logs", search)? {
    ///     match finding? {
    ///         Finding::Count { path, lines, .. } => println!("{}: {lines}", path.display()),
    ///         Finding::Problem { path, problem, .. } => eprintln!("{}: {problem}", path.display()),
    ///         _ => {}
    ///     }
    /// }
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn query<'a>(
        &self,
        path: impl AsRef<Path>,
        search: impl Into<Search<'a>>,
    ) -> io::Result<Query> {
        Query::start(self.connection.clone(), path.as_ref(), search.into())
    }
}

impl OpenOptions {
    /// Opens `path`. A client can have 65,536 files and directories open; one more gives `EMFILE`.
    pub fn open(&self, client: &Client, path: impl AsRef<Path>) -> io::Result<File> {
        let (how, write_mode) = self.resolve(|mode| client.masked(mode))?;
        Ok(File::new(Handle::open(&client.connection, bytes(&path)?, how)?, write_mode))
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("hugepages", &self.hugepages()).finish_non_exhaustive()
    }
}
