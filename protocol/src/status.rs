//! The figures behind `csdfs status`. Counters run from start-up.

use serde::{Deserialize, Serialize};

/// The main area, as `df` shows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// What file data can fill.
    pub total_bytes: u64,
    /// What is left of that.
    pub free_bytes: u64,
    /// What inodes, directories and block maps can fill.
    pub metadata_total_bytes: u64,
    /// What was left of that at the last checkpoint.
    pub metadata_free_bytes: u64,
    /// File data written to the main area by the runtime, past the rings.
    pub streamed_bytes: u64,
}

/// One of the two rings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ring {
    /// Its size.
    pub total_bytes: u64,
    /// What awaits a checkpoint.
    pub used_bytes: u64,
    /// Transactions written.
    pub transactions: u64,
    /// Bytes written.
    pub written_bytes: u64,
}

/// The work of checkpoints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Batches finished.
    pub batches: u64,
    /// Of those, the ones started because a ring had no room.
    pub emergencies: u64,
    /// File blocks that the transactions held.
    pub raw_blocks: u64,
    /// Of those, the ones that survived and were replayed.
    pub replayed_blocks: u64,
    /// Inode updates that the transactions held.
    pub raw_inodes: u64,
    /// Of those, the ones that survived and were replayed.
    pub replayed_inodes: u64,
    /// Time from the start of each batch to its end.
    pub elapsed_ns: u64,
}

/// The work of garbage collection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gc {
    /// Segments emptied by moving what was live in them.
    pub segments: u64,
    /// Blocks written for that.
    pub moved_blocks: u64,
    /// Bytes that crossed the link for that.
    pub link_bytes: u64,
    /// Time from the choice of each victim until it was free.
    pub elapsed_ns: u64,
}

/// Time that requests lost to background work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stalls {
    /// Requests that had to wait for room in a ring, in memory or on the device.
    pub count: u64,
    /// How long they waited in all.
    pub total_ns: u64,
    /// Short delays dealt out to keep that from happening.
    pub paced: u64,
    /// Their length in all.
    pub paced_ns: u64,
}

/// Reads of the device that have failed, or failed their checksums.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadFaults {
    /// Reads that were made again.
    pub retries: u64,
    /// Faults that a later try got past.
    pub recovered: u64,
    /// Faults that outlasted every try.
    pub unrecovered: u64,
}

impl std::ops::Add for ReadFaults {
    type Output = ReadFaults;

    fn add(self, other: ReadFaults) -> ReadFaults {
        ReadFaults {
            retries: self.retries.saturating_add(other.retries),
            recovered: self.recovered.saturating_add(other.recovered),
            unrecovered: self.unrecovered.saturating_add(other.unrecovered),
        }
    }
}

/// What modelled flash has done for one region of the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlashRegion {
    /// Pages written to the device.
    pub written_pages: u64,
    /// Pages programmed: those, and the translation layer's own copies.
    pub programs: u64,
    /// Erase blocks erased. One that held pages of both regions is shared out between them.
    pub erases: u64,
}

/// The work of modelled flash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flash {
    /// Whether it has the sFTL, rather than the conventional one.
    pub separate_ftl: bool,
    /// The superblocks, the rings and the metadata.
    pub in_place: FlashRegion,
    /// The main area.
    pub main: FlashRegion,
    /// Pages of the main area that the sFTL copied because others were written twice.
    pub relocated_pages: u64,
    /// Pages of the main area that the sFTL copied to level wear.
    pub levelled_pages: u64,
    /// The erases of the least worn block that can hold the main area.
    pub least_wear: u32,
    /// The erases of the most worn one.
    pub most_wear: u32,
    /// The time that the busiest die would have worked.
    pub modelled_ns: u64,
}

/// Leases, and the round trips that they save.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    /// Exclusive leases held now.
    pub exclusive_leases: u64,
    /// Shared leases held now.
    pub shared_leases: u64,
    /// Exclusive leases granted.
    pub exclusive_grants: u64,
    /// Shared leases granted.
    pub shared_grants: u64,
    /// Leases taken from holders that had not given them up.
    pub revocations: u64,
    /// Reads that reached the runtime, since no client's cache or log had the answer.
    pub served_reads: u64,
    /// Writes taken from clients' logs.
    pub queued_writes: u64,
    /// Of those, the ones that were skipped because later ones covered them.
    pub superseded_writes: u64,
    /// Writes that their callers waited for.
    pub blocking_writes: u64,
}

/// Queries, and the old versions that are kept for them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Queries {
    /// Queries started.
    pub started: u64,
    /// Of those, the ones that have not ended.
    pub running: u64,
    /// Files that the runtime described to the drive, as changed or large.
    pub pinned_files: u64,
    /// Of those, the ones that were reported as busy.
    pub busy_files: u64,
    /// The bytes of the main area that old versions pin now.
    pub pinned_bytes: u64,
    /// Blocks of old versions that were moved out of a ring or a collected section.
    pub moved_blocks: u64,
    /// Old versions that were given up for want of room.
    pub lost_versions: u64,
}

/// One connected client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    /// Tells it from every other client of this run.
    pub id: u64,
    /// The process that connected, as the runtime's namespace numbers it; 0 if that has no number.
    pub pid: u32,
    /// Its user.
    pub uid: u32,
    /// The commands that it has sent. Queued writes are not commands.
    pub requests: u64,
    /// Whether it serves the mount.
    pub mount: bool,
}

/// What the file system knows of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Storage {
    /// Capacity and use.
    pub space: Space,
    /// The staging ring.
    pub staging: Ring,
    /// The journal ring.
    pub journal: Ring,
    /// Checkpoints.
    pub checkpoint: Checkpoint,
    /// Garbage collection.
    pub gc: Gc,
    /// Leases and writes.
    pub sharing: Sharing,
    /// Queries.
    pub queries: Queries,
    /// Waits and pacing.
    pub stalls: Stalls,
    /// Reads that went wrong, in the runtime and in the drive.
    pub read_faults: ReadFaults,
    /// The estimated size of the runtime's cache of inodes, names and block maps.
    pub cached_metadata_bytes: u64,
    /// Why the file system has stopped taking changes, if it has.
    pub failure: Option<String>,
}
