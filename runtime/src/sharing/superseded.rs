//! When a write that its client has marked as superseded can be left out.

use format::BLOCK_BYTES;
use format::write_log::{Entry, HEADER_LEN};

use super::Attached;

/// The later entries that are looked at.
const LOOK_AHEAD: usize = 64;

/// Whether leaving `entry` out of a file of `len` bytes is safe.
///
/// A transaction may be taken before the writes that replace it are applied. Persistent logs bring
/// those back after a crash. Without them, the transaction must not hold a block or a length that
/// the file never had, so one write has to replace the entry before any other builds on it.
pub fn may_skip(client: &Attached, entry: &Entry, len: u64) -> bool {
    if client.row.is_some() {
        return true;
    }
    let head = client.claimed_head();
    let after = |earlier: &Entry| {
        let (position, mut header) =
            (Some(earlier.end()).filter(|&end| end < head)?, [0; HEADER_LEN]);
        client.port.log().read_around(client.port.log_capacity(), position, &mut header).ok()?;
        Entry::decode(&header, position).ok()
    };
    let end = |entry: &Entry| entry.offset + u64::from(entry.len);
    let shares_a_block = |later: &Entry| {
        let reaches = |a: &Entry, b: &Entry| b.offset / BLOCK_BYTES < end(a).div_ceil(BLOCK_BYTES);
        reaches(entry, later) && reaches(later, entry)
    };
    std::iter::successors(after(entry), after)
        .take(LOOK_AHEAD)
        .find(|later| later.lease == entry.lease && (end(entry) > len || shares_a_block(later)))
        .is_some_and(|later| later.offset <= entry.offset && end(entry) <= end(&later))
}
