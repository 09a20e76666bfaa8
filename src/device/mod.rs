//! The base device: naming, opening, formatting and growing it.
//!
//! `csdfs serve`, `mkfs`, `grow` and `fsck` all reach a device through this folder, on either host.
//! A device is locked before it is read. Nothing formats one that holds data unless the user has
//! forced that, and [`Backing`] alone decides what counts as blank.

pub mod backing;
pub mod image;
mod layout;
mod name;
mod open;
mod setup;

pub use backing::Backing;
pub use layout::{Regions, describe};
pub use name::DeviceName;
pub use open::{SALVAGE_HINT, cannot_open, may_be_salvaged, open};
pub use setup::Setup;
