//! What the tests of the `csdfs` command and of libfs share.
//!
//! A test binary calls [`init!`] first, and then gives [`run`] the lists that its modules make with
//! [`tests!`]. Each test names its [`Need`]s, and is reported as skipped where one is not met.
//!
//! | To get | Use |
//! |---|---|
//! | A directory in which to run the command | [`Sandbox`] |
//! | A runtime that can be killed and started again | [`Runtime`], or [`Mounted`] for its mount |
//! | A runtime in a thread, whose device the test controls | [`in_process::InProcess`] |
//! | Several nodes, or only their etcd | [`cluster::Cluster`], [`etcd::Etcd`] |
//! | A drive across NVMe/TCP | [`link`] |
//! | A writer whose work can be checked after a crash | [`ledger::Ledger`] |
//!
//! Whatever a value starts or makes ends when the value is dropped, even after a panic. No test
//! shares a directory, a socket or a port with another, so all can run at once. A function that
//! cannot do its job panics, which fails the test.
#![allow(missing_docs, reason = "only tests use it, and most of its names say all")]
#![allow(clippy::new_without_default, reason = "`new` starts processes and makes directories")]

pub mod allocations;
mod build;
pub mod cgroup;
pub mod cluster;
pub mod etcd;
pub mod files;
pub mod image;
pub mod in_process;
pub mod ledger;
pub mod link;
pub mod logs;
mod need;
mod process;
pub mod rpc;
mod runner;
mod runtime;
mod sandbox;
mod serve;
pub mod system_calls;
pub mod tree;

pub use build::Build;
pub use need::Need;
pub use process::{Finished, Process, is_root, suspend, wait_until};
pub use runner::{Test, needing, run, run_all};
pub use runtime::{Mounted, Runtime};
pub use sandbox::{NOBODY, Sandbox};
