//! The library that `csdfs run` preloads. It imports only `libfs`.
//!
//! It sits on top of the mount. The kernel opens every file and keeps every offset, and any call
//! can be left to it at any time. A descriptor that is in use is *adopted*: its reads, writes and
//! syncs then go through libfs, unless there is a doubt that the result would be the kernel's.
//! `docs/preload.md` has the rules.
//!
//! This code runs in any thread and any signal handler of a program that does not know of it, and
//! across `fork`. It therefore has a [`heap`] of its own, takes a lock or allocates only in a
//! [`critical`] section, and keeps its locks in memory that a child does not inherit ([`fork`]).
//!
//! Imports go only down. [`startup`] sets the library up, and [`calls`] holds the functions that it
//! exports. Those use the [`session`], which owns the connection and the table of [`descriptors`],
//! each of which may be [`adopted`]. The other modules each solve one problem of living in another
//! program's process, and know nothing of the session, except for the cache of [`paths`].
#![cfg(all(target_env = "gnu", any(target_arch = "x86_64", target_arch = "aarch64")))]
// Its heap works only in a preloaded library, so `cargo test --lib` gets an empty crate.
#![cfg(not(test))]

mod adopted;
mod buffers;
mod calls;
mod critical;
mod descriptors;
mod errno;
mod fork;
mod handshake_lock;
mod heap;
mod hints;
mod mount;
mod paths;
mod private_fds;
mod probe;
mod raw;
mod session;
mod stack;
mod startup;
mod tls;
mod trampoline;
mod warning;
