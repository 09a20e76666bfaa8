//! The library that `csdfs run` preloads. It imports only `libfs`.
//!
//! It sits on top of the mount. The kernel opens every file and keeps every offset, and any call
//! can be left to it at any time. A descriptor that is in use is *adopted*: its reads, writes and
//! syncs then go through libfs, unless there is a doubt that the result would be the kernel's.
//! `docs/preload.md` has the rules.
//!
//! This code runs in any thread and any signal handler of a program that does not know of it. It
//! therefore has a heap of its own, and takes a lock only under the [`shield`].
#![cfg(all(target_env = "gnu", any(target_arch = "x86_64", target_arch = "aarch64")))]
// Its heap works only in a preloaded library, so `cargo test --lib` gets an empty crate.
#![cfg(not(test))]

mod adopted;
mod buffers;
mod calls;
mod errno;
mod gate;
mod heap;
mod kept;
mod marks;
mod mount;
mod notice;
mod paths;
mod probe;
mod process;
mod relay;
mod session;
mod shield;
mod stack;
mod tls;
