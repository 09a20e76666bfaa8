//! Every place where the runtime waits for persistent memory, and why.

/// What a fence makes durable, and before what.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fence {
    /// The label, before the superblock says that the device needs these logs.
    Label,
    /// A change, before its caller is answered.
    Change,
    /// The rest of a row, before the word that puts it in use.
    Row,
    /// A lease's inode, before the word that holds its number and checksum.
    LeasedFile,
    /// A lease, before its client can queue under it.
    Lease,
    /// The references to a lease's writes, before the lease goes and takes their meaning with it.
    References,
    /// The end of a lease, before anybody else changes its file.
    LeaseEnd,
    /// The references to a client's writes, before its row's start passes them.
    Progress,
    /// The new starts and the cleared rows, before any log is overwritten or deleted.
    Round,
}

#[cfg(feature = "planted-faults")]
thread_local! {
    /// Makes runtimes on this thread leave out one kind of fence, and lose data.
    pub static SKIP_FENCE: std::cell::Cell<Option<Fence>> = const { std::cell::Cell::new(None) };
}

impl Fence {
    pub(super) fn is_skipped(self) -> bool {
        #[cfg(feature = "planted-faults")]
        if SKIP_FENCE.get() == Some(self) {
            return true;
        }
        false
    }
}
