//! Queries through the runtime and the drive, on a simulated device and clock, behind a link that
//! delays and repeats commands. `CSDFS_QUERY_SEEDS` multiplies the seeds of the races.
#![forbid(unsafe_code)]

mod answer;
mod faults;
mod flaky;
mod left_out;
mod link;
mod memory;
mod pins;
mod races;
mod results;
mod rig;
