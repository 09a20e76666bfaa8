//! The computational drive: a virtual block device that owns every update of on-media metadata.
//! It checkpoints the rings, migrates segments, runs queries, and formats, grows and checks a
//! device. It imports `bdev` and `format`,
//! and knows the runtime only as a sender of vendor commands.

mod backlog;
mod calls;
mod checkpoint;
mod drive;
mod error;
mod flash;
mod fsck;
mod gate;
mod gc;
mod grow;
mod media;
mod mkfs;
mod moves;
mod overlay;
mod query;
mod salvage;
mod scrub;
mod service;
mod space_map;
#[cfg(feature = "spdk")]
pub mod spdk;
mod tree;
mod volume;

#[cfg(feature = "planted-faults")]
#[doc(hidden)]
pub use backlog::SKIP_UNREADY;
pub use drive::{Config, Drive};
pub use error::Error;
pub use flash::{Flash, Ftl};
pub use fsck::{Finding, Report, fsck};
pub use gate::{Admissions, Gate};
pub use grow::grow;
pub use mkfs::{Contents, NewFs, mkfs, probe, superblock};
#[cfg(feature = "planted-faults")]
#[doc(hidden)]
pub use moves::SKIP_REREAD;
pub use overlay::Overlay;
pub use space_map::device_memory;
