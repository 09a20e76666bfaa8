//! Simulated persistent memory, and the store of logs that lies in it.

pub mod memory;
pub mod store;

pub use store::Store;
