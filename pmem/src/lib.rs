//! The memory that a client shares with the runtime: regions, write logs, and the persistent
//! memory that logs can lie in. Of the other csdfs crates it imports only `format`, for their layouts.

#[cfg_attr(target_arch = "x86_64", path = "cpu/x86_64.rs")]
#[cfg_attr(not(target_arch = "x86_64"), path = "cpu/other.rs")]
mod cpu;
mod directory;
mod fork;
mod frames;
pub mod handover;
mod liveness;
mod log;
mod mapping;
mod offer;
mod persistent;
mod region;

pub use cpu::prefetch;
pub use directory::{Directory, LogFile};
pub use fork::ForkCanary;
pub use frames::{Frame, Frames};
pub use liveness::{Lifeline, Liveness};
pub use log::{Appended, LogWriter};
pub use mapping::{LogMapping, Medium};
pub use offer::Offer;
pub use persistent::{LogSource, LogStore, Persistent};
pub use region::{Region, RegionLog, Window};
