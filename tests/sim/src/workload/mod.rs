//! Sources of operations.

mod paths;
mod random;
mod rewrites;
pub mod short;

use crate::model::Model;
use crate::op::Op;
pub use random::{Profile, Random};
pub use rewrites::Rewrites;

pub trait Workload {
    /// The next operation, given the state so far.
    fn next(&mut self, model: &Model) -> Option<Op>;
}

impl Workload for std::vec::IntoIter<Op> {
    fn next(&mut self, _: &Model) -> Option<Op> {
        Iterator::next(self)
    }
}
