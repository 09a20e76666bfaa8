//! A runtime and a drive on either side of a simulated link, which loses commands and replies,
//! delivers them late, and outlives the drive's power cuts. `CSDFS_LINK_SEEDS` asks for more runs.
#![forbid(unsafe_code)]

mod breaks;
mod fencing;
mod host;
mod misreads;
mod untrusted;
mod wire;
