//! SPDK made safe and asynchronous. [`run`] makes the process an SPDK application with a
//! [`reactor::Reactor`] as one of its pollers, a [`Device`] is an SPDK bdev behind [`bdev::Bdev`], and
//! a [`Module`] gives SPDK bdevs that are written in Rust. It imports `bdev` and `spdk-sys`, and is
//! empty without the feature `spdk`.
//!
//! All state lives on SPDK's application thread, which no type here can leave.
#![cfg(feature = "spdk")]

mod app;
mod config;
mod device;
mod dma;
mod json;
mod module;

pub use app::{App, Cores, Hugepages, Options, register_method, run};
pub use config::Config;
pub use device::{Device, Extent, RedundantArray, Traits};
pub use module::{Command, Description, Module, Registered, Request, VirtualBdev};
