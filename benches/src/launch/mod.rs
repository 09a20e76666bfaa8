//! The runtimes and drives that a run starts for itself.
//!
//! Each is a child process of the `csdfs` command, on a fresh file system, with its socket and log
//! in a scratch directory. Dropping one kills its process before its directories are removed.
//! `counters` reads a runtime's status, as any client may.

pub mod counters;
pub mod drive;
pub mod launcher;
pub mod runtime;
