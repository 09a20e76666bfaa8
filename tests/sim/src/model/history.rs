//! A value, with every value that it has had.

use std::ops::RangeInclusive;

/// The number of an operation, from 1. Step 0 is the state before the first.
pub type Step = u64;

pub struct History<T>(Vec<(Step, T)>);

impl<T> History<T> {
    pub fn new(first: T) -> History<T> {
        History(vec![(0, first)])
    }

    pub fn set(&mut self, step: Step, value: T) {
        self.0.pop_if(|last| last.0 == step);
        self.0.push((step, value));
    }

    pub fn now(&self) -> &T {
        self.at(Step::MAX)
    }

    /// The value just after `step`.
    pub fn at(&self, step: Step) -> &T {
        &self.0[self.index(step)].1
    }

    /// The values just after each of `steps`, newest first.
    pub fn during(&self, steps: &RangeInclusive<Step>) -> impl Iterator<Item = &T> {
        self.0[self.index(*steps.start())..=self.index(*steps.end())].iter().rev().map(|v| &v.1)
    }

    fn index(&self, step: Step) -> usize {
        self.0.partition_point(|version| version.0 <= step) - 1
    }
}

impl<T: Default> Default for History<T> {
    fn default() -> History<T> {
        History::new(T::default())
    }
}
