//! The size of the file system.

use format::Capacity;

/// What [`Client::statfs`](crate::Client::statfs) gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statfs {
    /// The bytes that files may fill.
    pub total_bytes: u64,
    /// Those that they do not.
    pub free_bytes: u64,
    /// About how many small files there is room to describe.
    pub total_files: u64,
    /// About how many more.
    pub free_files: u64,
}

impl Statfs {
    pub(crate) fn new(
        Capacity { total_bytes, free_bytes, total_files, free_files }: Capacity,
    ) -> Statfs {
        Statfs { total_bytes, free_bytes, total_files, free_files }
    }
}
