//! Ending a run early.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};

/// A flag that a signal raises. Every long loop checks it, and fails if it is raised.
#[derive(Clone, Copy)]
pub struct Interrupt(pub Option<&'static AtomicBool>);

impl Interrupt {
    pub(crate) const NEVER: Interrupt = Interrupt(None);

    pub(crate) fn check(self) -> Result<()> {
        ensure!(!self.0.is_some_and(|raised| raised.load(Ordering::Relaxed)), "interrupted");
        Ok(())
    }
}
