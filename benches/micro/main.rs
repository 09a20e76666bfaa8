//! Microbenchmarks of the ring, the log append, the two trees and the query kernels.
//!
//! The trees and the kernels are private to their crates and stay so: their source files are
//! compiled into this program.

mod kernels;
mod log;
mod ring;
mod trees;

#[allow(dead_code, unused_imports, reason = "only a part of it is measured")]
#[path = "../../libfs/src/engine/log/intervals.rs"]
mod intervals;
#[allow(dead_code, unused_imports, reason = "only a part of it is measured")]
#[path = "../../bdev-csd/src/query"]
mod query {
    pub mod findings;
    pub mod kernel;
}
#[allow(dead_code, unused_imports, reason = "only a part of it is measured")]
#[path = "../../bdev-csd/src/checkpoint/range_tree.rs"]
mod range_tree;

fn main() {
    let mut criterion = criterion::Criterion::default().configure_from_args();
    for bench in [ring::bench, log::bench, trees::range, trees::interval, kernels::bench] {
        bench(&mut criterion);
    }
    criterion.final_summary();
}
