//! The memory that a client shares with the runtime: regions, write logs, and the persistent
//! memory that logs can lie in. Of the other csdfs crates it imports only `format` and `protocol`,
//! for their layouts.
//!
//! The runtime makes an [`Offer`] of a [`Region`] and passes it through [`handover`], along with the
//! page of its [`Lifeline`] and, if it has a [`Directory`], a [`LogFile`]. The client appends to
//! its log with a [`LogWriter`]. Neither side can make the other fault: a region is sealed before
//! the runtime touches it, and the runtime reads a client's log file without mapping it. A child of
//! `fork` inherits neither a region nor a log, which a [`ForkCanary`] tells it.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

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
mod words;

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
