//! The client library of csdfs. It reaches a runtime in another process through shared memory, and
//! imports only `format`, `protocol` and `pmem`.
//!
//! A [`Client`] has the functions of [`std::fs`] as methods, and they fail with the same errnos.
//! Paths start at the file system's root, with or without a leading `/`. Every type is `Send` and
//! `Sync`. Reads, writes and syncs make no system call while the runtime is awake and prompt.
//!
//! ```no_run
//! use std::io::Write;
//! use std::os::unix::fs::FileExt;
//!
//! use libfs::{Client, OpenOptions};
//!
//! let fs = Client::connect(libfs::default_socket())?;
//! fs.create_dir_all("/logs")?;
//!
//! let mut log = OpenOptions::new().read(true).append(true).create(true).open(&fs, "/logs/today")?;
//! log.write_all(b"started\n")?;
//! log.sync_all()?; // The line and the file's name now survive a crash.
//!
//! let mut first = [0; 7];
//! log.read_exact_at(&mut first, 0)?;
//! for entry in fs.read_dir("/logs")? {
//!     println!("{}", entry?.path().display());
//! }
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # Replacing a file
//! After a crash the name has the old contents or the new, and never a part of them.
//!
//! ```no_run
//! use std::io::Write;
//!
//! let fs = libfs::Client::connect(libfs::default_socket())?;
//! let mut draft = fs.create("/settings.new")?;
//! draft.write_all(b"threads = 4")?;
//! fs.rename("/settings.new", "/settings")?;
//! draft.sync_all()?; // The data and the rename now survive a power cut.
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! [`Batch`] keeps many transfers in flight from one thread, and [`Client::query`] searches files
//! in the drive.
//!
//! # Caching
//! A file that only this client uses is written without waiting for the runtime, and a file that
//! nobody else writes is read from a cache, as are the results of [`Client::metadata`]. None of
//! that can be seen: a read has every write that returned before it began, from any process.
//!
//! # Losing the runtime
//! Once the runtime has stopped or died, every call, cached or not, fails with
//! [`NotConnected`](std::io::ErrorKind::NotConnected). So does every call in a child after `fork`.
//! In both cases, connect again and reopen the files.
//!
//! ```no_run
//! use std::io::{self, ErrorKind};
//!
//! fn read_anew(fs: &mut libfs::Client, path: &str) -> io::Result<Vec<u8>> {
//!     match fs.read(path) {
//!         Err(error) if error.kind() == ErrorKind::NotConnected => {
//!             *fs = libfs::Client::connect(libfs::default_socket())?;
//!             fs.read(path)
//!         }
//!         result => result,
//!     }
//! }
//! ```
//!
//! # Stability
//! No later release breaks what these pages show. A client works with a runtime of the same
//! protocol version, and [`Client::connect`] says so if they differ.

// The crate has three layers, and imports go only down. The modules of the public API turn the
// types of `std` into calls on a connection. `os` makes that connection, and holds the system calls
// that connect and wait. `engine` holds the logic, and reaches the system only through a trait.
mod batch;
mod client;
mod dir;
#[doc(hidden)]
pub mod engine;
mod file;
#[doc(hidden)]
pub mod frontend;
mod locks;
mod metadata;
mod options;
mod os;
mod path;
mod query;
mod statfs;
mod xattrs;

pub use batch::{Batch, Completion};
pub use client::{Client, RenameMode};
pub use dir::{DirEntry, ReadDir};
pub use file::File;
pub use locks::LockKind;
pub use metadata::{FileType, Metadata};
pub use options::OpenOptions;
pub use os::default_socket;
pub use query::{Canceller, Finding, Grep, Problem, ProblemKind, Query, Report, Search};
pub use statfs::Statfs;
pub use xattrs::XattrMode;
