//! The files that workloads read and write, on any file system.
//!
//! `directory` hides whether a file is reached through libfs or through the kernel. The other
//! modules make contents that can be checked without a second copy: `verified` for one thread's
//! file, `stamped` for a file that threads share, and `fileset` for many small files. A wrong byte
//! fails the workload, so no figure comes from a file system that lost data.

pub mod directory;
pub mod fileset;
pub mod stamped;
pub mod verified;
