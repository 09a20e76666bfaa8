//! What `serve`, `drive` and `mkfs` need in order to run as SPDK applications.
//!
//! `application` turns flags into SPDK's options and launches it, and `target` turns flags into the
//! calls that export a drive. `admission` judges a bdev before it is used, and `drive` makes a
//! drive a bdev or attaches to a remote one. The flags exist in every build, so that help and
//! configuration files do not depend on the feature `spdk`. SPDK aborts the process when it lacks
//! memory or threads, so both are checked before it is launched.

#[cfg(feature = "spdk")]
pub mod admission;
mod application;
#[cfg(feature = "spdk")]
pub mod drive;
mod target;

pub use application::SpdkOptions;
#[cfg(feature = "spdk")]
pub use application::heed_quota;
pub use target::TargetOptions;

#[cfg(not(feature = "spdk"))]
pub const NOT_BUILT: &str = "this csdfs was built without SPDK; build it with `--features spdk`";
