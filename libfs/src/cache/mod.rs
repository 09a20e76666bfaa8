//! What a client answers without the runtime. Both caches start empty and grow to a bound.

mod blocks;
mod names;

pub(crate) use blocks::{Blocks, Tenure};
pub(crate) use names::Names;
