//! The computational drive: a virtual block device that owns every update of on-media metadata. It
//! knows the runtime only as a sender of vendor commands. Imports go down this table:
//!
//! | Layer | Modules |
//! |---|---|
//! | The devices that callers use | `drive`, `gate` in front of it on a link, `spdk`, `overlay`, `flash` |
//! | Commands | `calls` frames them and `service` runs them |
//! | Their work | `checkpoint`, `gc`, `query`, `scrub`, `salvage`, and offline `mkfs`, `grow`, `fsck` |
//! | The open file system | `volume`, over `tree` and `space_map`; `backlog` for the rings |
//! | The media | `media`, `moves` |
//!
//! One update runs at a time, and nothing of it counts until a superblock names its root. Reads of
//! the committed tree run beside it.

#[cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
mod backlog;
#[cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
mod calls;
mod checkpoint;
mod drive;
mod error;
mod flash;
#[cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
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
#[cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]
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
