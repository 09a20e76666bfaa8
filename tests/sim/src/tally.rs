//! What a run covered, so that a test can insist that it covered something.

use std::collections::BTreeMap;
use std::fmt;

/// Counts of named events.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(BTreeMap<String, u64>);

impl Tally {
    /// The name under which checked crash states are counted.
    pub const STATES: &str = "crash states";

    /// The name under which finished cases are counted.
    pub const CASES: &str = "cases";

    pub(crate) fn add(&mut self, event: impl Into<String>, count: u64) {
        if count > 0 {
            *self.0.entry(event.into()).or_default() += count;
        }
    }

    /// How often `event` happened.
    pub fn get(&self, event: &str) -> u64 {
        self.0.get(event).copied().unwrap_or(0)
    }

    /// Adds the counts of `other`.
    pub fn merge(&mut self, other: Tally) {
        other.0.into_iter().for_each(|(event, count)| self.add(event, count));
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(event, count)| writeln!(f, "{count:>12}  {event}"))
    }
}
