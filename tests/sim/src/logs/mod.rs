//! Clients that queue writes in logs, and the exploration of their crashes.

mod crew;
pub mod explore;
mod process;

pub use process::Process;
