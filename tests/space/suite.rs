//! The file system over the drive, in one process and on a simulated clock, with its device full.
//!
//! The ignored tests are the same ones at full size. They need 9 GiB of memory, and overwrite a
//! device of `CSDFS_TEST_GIB` (by default 1):
//! `cargo test --release -p csdfs-space -- --ignored --test-threads 1 --nocapture`
#![forbid(unsafe_code)]

mod costs;
mod jitter;
mod metadata;
mod overwrite;
mod races;
mod refill;
mod rig;
mod savings;
mod stamped;
