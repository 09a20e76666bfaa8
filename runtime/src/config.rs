//! The runtime's settings.

use std::time::Duration;

use bdev::Budget;

/// The most bytes that one read or write moves.
pub const MAX_IO: usize = 256 << 10;

/// How the file system runs. None of it is stored, so all of it may change between starts.
#[derive(Clone, Debug)]
pub struct Config {
    /// Whether checkpoints replay only what survives a batch, rather than all of it in order.
    pub coalesce: bool,
    /// Memory for inodes, names and block maps. At least 256 KiB.
    pub cache_bytes: usize,
    /// Memory for file data that is not on the device yet. At least 1 MiB.
    pub dirty_bytes: usize,
    /// Memory for queries. A drive in the same process shares it.
    pub query_memory: Budget,
    /// How long a change may wait for the journal when nobody calls `fsync`.
    pub journal_interval: Duration,
    /// Whether garbage collection copies data through the host, rather than inside the drive.
    pub host_gc: bool,
    /// Whether hot, warm and cold data go to sections of their own.
    pub separate_heat: bool,
    /// With persistent logs, the size of the runtime's own. A multiple of 4 KiB, and at least 1 MiB.
    pub log_bytes: usize,
    /// Start even if the persistent logs that the device needs are missing, and lose what they held.
    pub discard_logs: bool,
    /// Refuse every change with EROFS, leave the persistent logs as they are, and go round damage.
    /// Recovery still writes, so the device must be one that keeps that from its media.
    pub read_only: bool,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            coalesce: true,
            cache_bytes: 32 << 20,
            dirty_bytes: 64 << 20,
            query_memory: Budget::new(32 << 20),
            journal_interval: Duration::from_secs(1),
            host_gc: false,
            separate_heat: true,
            log_bytes: 16 << 20,
            discard_logs: false,
            read_only: false,
        }
    }
}

impl Config {
    /// What is wrong with these settings, if anything is.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        let faults = [
            (self.cache_bytes < 256 << 10, "the metadata cache needs at least 256 KiB"),
            (self.dirty_bytes < 1 << 20, "the buffer for written data needs at least 1 MiB"),
            (
                self.log_bytes < 1 << 20 || !self.log_bytes.is_multiple_of(4096),
                "a persistent log needs whole blocks, and at least 1 MiB",
            ),
            (self.journal_interval.is_zero(), "the journal interval cannot be zero"),
        ];
        faults.into_iter().find(|(found, _)| *found).map(|(_, text)| text)
    }
}
