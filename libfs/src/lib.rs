//! The client library of csdfs. It reaches a runtime in another process through shared memory, and
//! imports only `format` and `pmem`.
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
//! # Losing the runtime
//! Once the runtime has stopped or died, every call fails within a second with
//! [`NotConnected`](std::io::ErrorKind::NotConnected). So does every call in a child after `fork`.
//! In both cases, connect again and reopen the files.

mod client;
mod connection;
mod dir;
mod file;
mod handshake;
mod metadata;
mod options;
mod path;
mod umask;

pub use client::Client;
pub use dir::{DirEntry, ReadDir};
pub use file::File;
pub use handshake::default_socket;
pub use metadata::{FileType, Metadata};
pub use options::OpenOptions;
