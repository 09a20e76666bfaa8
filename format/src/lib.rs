//! Every byte layout that crosses a boundary: the queues between a client and the runtime, the
//! commands between the runtime and the drive, and the media. It does no I/O and imports no other
//! csdfs crate. `docs/format.md` describes the same layouts in prose.

mod file;
pub mod queue;
pub mod status;
mod units;

pub use file::{Attrs, DirEntry, Kind, Open, SetAttrs, Size, Stat, Target, Time, is_valid_name};
pub use units::*;
