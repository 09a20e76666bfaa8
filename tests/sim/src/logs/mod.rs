//! Clients that queue writes in logs, and the persistent memory that the logs can lie in.

mod crew;
pub mod explore;
mod memory;
mod process;
mod store;

pub use process::Process;
pub use store::Store;
