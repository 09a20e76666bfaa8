//! Whether the file system takes changes.

#[derive(PartialEq, Eq)]
pub enum Health {
    Running,
    /// It was started to take no changes, and has nothing to write out.
    ReadOnly,
    /// It takes no more changes, and is writing out the last ones.
    Stopping,
    Stopped,
    /// A write or a flush failed. What that lost is unknown, so nothing more may be acknowledged.
    Failed(String),
}

impl Health {
    /// Whether background work has ended for good.
    pub fn is_halted(&self) -> bool {
        matches!(self, Health::Stopped | Health::Failed(_))
    }
}
