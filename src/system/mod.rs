//! What Linux offers this process: memory, CPUs and their limits, the mount table, signals, random
//! bytes and the service manager.
//!
//! The kernel often grants what it cannot back, and then kills or throttles the process. These
//! modules read the limits beforehand, so that a command can refuse to start and name the remedy. A
//! function that takes a `root` reads `proc` and `sys` beneath that directory, which lets tests and
//! `csdfs doctor` supply another machine. This folder imports no other.

pub mod cgroup;
pub mod cpu;
pub mod files;
pub mod hugepages;
pub mod interrupt;
pub mod memory;
pub mod mounts;
pub mod random;
pub mod systemd;
