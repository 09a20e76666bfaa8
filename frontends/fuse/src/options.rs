//! The settings of a mount.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

/// How to mount.
#[derive(Clone, Default)]
pub struct Options {
    /// Lets `read` and `write` use the kernel's page cache, as they must before Linux 6.6.
    pub page_cache: bool,
    /// Has the kernel refuse every change.
    pub read_only: bool,
    /// Other nodes change the files too. The kernel then keeps no names, attributes or locks.
    pub clustered: bool,
    /// Counts the kernel's requests.
    pub requests: Arc<AtomicU64>,
    /// The memory for open directories.
    pub memory: bdev::Budget,
}
