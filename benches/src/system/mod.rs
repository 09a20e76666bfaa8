//! The machine that a run takes place on: its description, CPUs, scratch directories and processes.
//!
//! Whatever is made here is removed or killed when it is dropped, so a run that fails or is
//! interrupted leaves nothing behind. This folder imports no other.

pub mod child;
pub mod cpus;
pub mod interrupt;
pub mod machine;
pub mod medium;
