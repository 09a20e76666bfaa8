//! The memory that a client shares with the runtime: making it, handing it over and sealing it. Of
//! the other csdfs crates it imports only `format`, for the layout of a region.

mod fork;
pub mod handover;
mod offer;
mod region;

pub use fork::ForkCanary;
pub use offer::Offer;
pub use region::{Region, Window};
