//! The start-up and shutdown of `csdfs serve` and `csdfs drive`.
//!
//! A host is what turns the reactor: the embedded host is the reactor's own loop, and the SPDK host
//! is an SPDK application. Each start-up is one function that lists its steps in order, with the
//! undo of each beside it. Unless the list says otherwise, a step is undone by dropping what it
//! returned, so a failure undoes the steps before it.
//!
//! | List | Steps |
//! |---|---|
//! | `serve` | Check the machine, claim the socket, ports and directories, and run a host |
//! | `serve::embedded` or `spdk` | Start the reactor, and build the stack of devices |
//! | `service` | Recover the file system, start the threads, serve, and wind down |
//! | `drive` | All of `csdfs drive` |
//!
//! Whatever can be refused without touching the device is claimed first. Signals are held back from
//! the first claim on, and take effect as an orderly stop once there is a server. The socket is
//! released last, so that `csdfs stop` returns only when the device is free. Only `serve` reads all
//! the options; every step is given its own part of them.

mod clients;
pub mod cluster;
#[cfg(feature = "spdk")]
mod drive;
mod logs;
mod mount;
mod options;
mod reporter;
mod serve;
mod service;
#[cfg(feature = "spdk")]
mod spdk;

#[cfg(feature = "spdk")]
pub use drive::drive;
pub use options::{DriveOptions, ServeOptions};
pub use serve::serve;

#[cfg(not(feature = "spdk"))]
pub fn drive(_: DriveOptions) -> anyhow::Result<()> {
    anyhow::bail!(crate::spdk::NOT_BUILT)
}
