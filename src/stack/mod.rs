//! The stack of devices between the runtime and the media, and the memory budget that they share.
//!
//! From the bottom up, a stack is the base device, a counter of what reaches the media, the drive,
//! and the link to the runtime. `--mode vanilla` puts the drive's logic on the runtime's side of
//! the link. `embedded` builds a stack over memory or a file, `spdk` over a bdev, and `remote` over
//! a drive in another process. Each follows a [`Plan`], and gives a [`Stack`] whose device holds a
//! file system. With `--read-only`, an overlay keeps every write away from the base device.

mod baselines;
mod budget;
pub mod embedded;
mod plan;
#[cfg(feature = "spdk")]
pub mod remote;
#[cfg(feature = "spdk")]
pub mod spdk;

pub use baselines::Baselines;
pub use budget::{Demand, MemoryBudget, MemoryOptions};
pub use plan::{Plan, Stack, StackStatus};
