//! What a client answers without the runtime: file blocks, and the results of `stat`.
//!
//! Neither cache is ever told to drop an entry. A block is valid while the lease that it was read
//! under holds, and a `stat` while the board's `names` word is unchanged, so each use checks that
//! in shared memory. Both caches start empty and grow to a bound.

mod blocks;
mod stats;

pub(super) use blocks::{BlockCache, Generation};
pub(super) use stats::StatCache;
