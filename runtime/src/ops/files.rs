//! The stores that an operation applies its change to.

use format::transaction::Ring;

use crate::store::changes::Changes;
use crate::store::ledger::Ledger;
use crate::store::metadata::Metadata;
use crate::store::pages::Pages;
use crate::store::space::Space;

/// The files as they are now: their metadata, their pages, the space that they take, and what of
/// them is in no transaction yet.
pub struct Files<'a> {
    pub metadata: &'a mut Metadata,
    pub pages: &'a mut Pages,
    pub space: &'a mut Space,
    pub changes: &'a mut Changes,
}

/// Whether the drive's tree holds everything.
pub fn is_settled(changes: &Changes, ledger: &Ledger, space: &Space) -> bool {
    changes.is_empty() && ledger.is_empty() && !space.has_streamed()
}

/// The blocks of the main area that admitted data may yet take. A block in the journal's next or
/// unfinished transaction counts twice: an `fsync` may recapture it, and ordered replay writes both
/// copies.
pub fn owed(pages: &Pages, changes: &Changes, ledger: &Ledger) -> u64 {
    let dirty = pages.dirty();
    let (_, unfinished) = changes.unfinished();
    (dirty + dirty.min(ledger.data_limit(Ring::Journal))) as u64
        + unfinished
        + ledger.debt().total_blocks()
}
