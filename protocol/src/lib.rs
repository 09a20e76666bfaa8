//! What running processes send each other. Nothing here is stored, so it may change between
//! releases, as long as the version of the protocol that carries it rises.
//!
//! | Between | Modules |
//! |---|---|
//! | A client and the runtime | [`queue`] |
//! | The runtime and the drive | [`command`], and [`link`] where the drive is another process |
//! | The nodes of a cluster | [`cluster`] |
//!
//! The other modules hold values that cross several of those boundaries. The crate imports only
//! `format`, which has the layouts that are frozen.
#![forbid(unsafe_code)]
#![cfg_attr(
    not(test),
    warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)
)]

pub mod cluster;
pub mod command;
pub mod latency;
pub mod link;
pub mod query;
pub mod queue;
pub mod scrub;
pub mod status;
