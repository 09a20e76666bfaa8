//! The workloads and reports behind `csdfs bench`. It is a client like any other: it imports
//! `libfs`, `format` and `frontends/fuse`, and starts runtimes as child processes of the `csdfs` command.
//!
//! A workload is a function from a [`Bench`] to a [`Section`], whose rows print as a table, as
//! JSON or as plots. A new one needs a file under `workloads/` and a variant of [`Workload`].
//! Each module imports only those below it in this table.
//!
//! | Module | Holds |
//! |---|---|
//! | `workloads` | One function for each thing that can be measured |
//! | `settings` | What the user has asked for |
//! | `job` | The threads that do the operations, and their pace |
//! | `target` | csdfs and its peers, behind one trait |
//! | `launch` | The runtimes and drives that a run starts |
//! | `files` | Files whose contents can be checked |
//! | `report` | Latencies, rows, tables and plots |
//! | `system` | The machine, its CPUs, scratch directories and child processes |

mod files;
mod job;
mod launch;
mod report;
mod settings;
mod system;
mod target;
mod workloads;

pub use job::pace::Timing;
pub use job::worker::serve_as_worker;
pub use launch::launcher::{Device, Launcher, Way};
pub use report::overview::plot;
pub use report::{Report, Section};
pub use settings::{Bench, Sweep, Workload};
pub use system::interrupt::Interrupt;
pub use system::machine::Machine;
