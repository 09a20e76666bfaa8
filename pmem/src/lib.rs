//! The memory that a client shares with the runtime: making it, handing it over and sealing it. Of
//! the other csdfs crates it imports only `format`, for the layout of a region.

mod fork;
pub mod handover;
mod log;
mod offer;
mod persistent;
mod region;

pub use fork::ForkCanary;
pub use log::{Appended, LogWriter};
pub use offer::Offer;
pub use persistent::{LogSource, LogStore, Persistent};
pub use region::{Region, Window};
