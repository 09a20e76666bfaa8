//! Queries that run in the drive: what a client asks, what it gets back, and how the runtime steers
//! the drive in between. `docs/query-engine.md` describes them in prose.

mod finding;
mod job;
mod step;

pub use finding::{Effort, Finding, Problem, Totals};
pub use job::{BadJob, Job, MAX_DIMENSION, MAX_LINE, MAX_NEIGHBOURS, MAX_PATTERN, Report};
pub use step::{Access, Names, PART_BLOCKS, Part, Patch, Progress, QUERIES, Shortage, Step, Task};
