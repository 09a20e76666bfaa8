//! Replication: the protocol between nodes, and their record in etcd. `docs/replication.md` describes it.
//!
//! The rules are five state machines: `membership`, `chain`, `leases`, `locks` and `catch_up`. Each
//! keeps its state private, takes events and the time as arguments, and gives back decisions. They
//! write to the log, but do no other I/O, read no clock and do not know of each other.
//!
//! The `driver` owns the machines, feeds them and carries out their decisions, on the runtime's
//! reactor. It reaches the outside through `net`, `etcd` and `compress`, whose threads do only what
//! blocks or takes long, and report through callbacks.
#![forbid(unsafe_code)]
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod catch_up;
mod chain;
mod compress;
mod config;
mod driver;
mod etcd;
mod leases;
mod locks;
mod membership;
mod net;
pub mod tls;

pub use config::Config;
pub use driver::Cluster;
pub use etcd::{Endpoint, Login};
pub use membership::End;
