//! The ways to open a file.

use std::io;

use format::Open;
use rustix::io::Errno;

use crate::file::WriteMode;

/// As [`std::fs::OpenOptions`], with its Unix `mode`.
///
/// ```no_run
/// # use std::io::Write;
/// # let fs = libfs::Client::connect(libfs::default_socket())?;
/// let mut options = libfs::OpenOptions::new();
/// let mut audit = options.append(true).create(true).sync(true).mode(0o600).open(&fs, "/audit")?;
/// audit.write_all(b"door opened\n")?; // Durable on return.
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct OpenOptions {
    asked: Open,
    append: bool,
    sync: bool,
    mode: u32,
}

impl Default for OpenOptions {
    fn default() -> OpenOptions {
        OpenOptions::new()
    }
}

impl OpenOptions {
    /// Every option off, and a mode of `0o666`.
    pub fn new() -> OpenOptions {
        OpenOptions { asked: Open::default(), append: false, sync: false, mode: 0o666 }
    }

    /// Allows reading.
    pub fn read(&mut self, read: bool) -> &mut OpenOptions {
        self.asked.read = read;
        self
    }

    /// Allows writing.
    pub fn write(&mut self, write: bool) -> &mut OpenOptions {
        self.asked.write = write;
        self
    }

    /// Allows writing, and sends every write to the end of the file, `write_at` included. An
    /// append of up to 256 KiB is never interleaved with another, whichever process makes it.
    pub fn append(&mut self, append: bool) -> &mut OpenOptions {
        self.append = append;
        self
    }

    /// Empties the file. Needs `write`.
    pub fn truncate(&mut self, truncate: bool) -> &mut OpenOptions {
        self.asked.truncate = truncate;
        self
    }

    /// Creates the file if it is missing. Needs `write` or `append`.
    pub fn create(&mut self, create: bool) -> &mut OpenOptions {
        self.asked.create = create;
        self
    }

    /// Creates the file, and fails if the name is taken. Needs `write` or `append`.
    pub fn create_new(&mut self, create_new: bool) -> &mut OpenOptions {
        self.asked.exclusive = create_new;
        self
    }

    /// Makes each write durable before it returns, as `O_SYNC` and `O_DSYNC` do.
    pub fn sync(&mut self, sync: bool) -> &mut OpenOptions {
        self.sync = sync;
        self
    }

    /// The mode of a new file, before the umask.
    pub fn mode(&mut self, mode: u32) -> &mut OpenOptions {
        self.mode = mode;
        self
    }

    /// What to ask of the runtime, and how the open file is to write. `masked` applies the umask.
    pub(crate) fn resolve(&self, masked: impl FnOnce(u32) -> u16) -> io::Result<(Open, WriteMode)> {
        let how = Open {
            write: self.asked.write || self.append,
            create: self.asked.create || self.asked.exclusive,
            truncate: self.asked.truncate && !self.asked.exclusive,
            mode: masked(self.mode),
            ..self.asked
        };
        let sensible = match how.write {
            true => !(self.append && how.truncate),
            false => how.read && !how.create && !how.truncate,
        };
        if !sensible {
            return Err(Errno::INVAL.into());
        }
        Ok((how, WriteMode { append: self.append, durable: self.sync }))
    }
}
