//! Wing and Gong's search for a linearization, which visits no configuration twice.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::fmt::{self, Debug};
use std::hash::Hash;

use super::{Event, History, Outcome, Step};

/// The search gives up, and the test fails, after this many configurations.
const BUDGET: usize = 2_000_000;

/// What operations would do if they came one at a time.
pub trait Model: Clone + Debug + Eq + Hash {
    fn apply(&mut self, step: &Step) -> Outcome;
}

/// How many events of each thread have taken effect, and the state that they led to.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Configuration<M> {
    done: Vec<usize>,
    state: M,
}

pub struct Failure {
    /// Every order was tried.
    pub proven: bool,
    furthest: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.proven { "is not linearizable" } else { "could not be decided" };
        write!(f, "the history {verdict}. The furthest order ends in {}", self.furthest)
    }
}

pub fn linearize<M: Model>(history: &History, start: M) -> Result<(), Failure> {
    let first = Configuration { done: vec![0; history.0.len()], state: start };
    let (mut furthest, mut stack, mut seen) = (first.clone(), vec![first], HashSet::new());
    while seen.len() < BUDGET
        && let Some(mut at) = stack.pop()
    {
        // What changes nothing and fits here loses no order by being placed here.
        let looks = |at: &Configuration<M>| {
            let candidates = at.candidates(history).into_iter();
            let mut looking = candidates.filter(|(_, event)| event.changes_nothing());
            looking.find_map(|(thread, event)| at.after(thread, event))
        };
        while let Some(next) = looks(&at) {
            at = next;
        }
        let mut candidates = at.candidates(history);
        if candidates.is_empty() {
            return Ok(());
        }
        if !seen.insert(at.clone()) {
            continue;
        }
        // The event that returned first is tried first.
        candidates.sort_by_key(|(_, event)| Reverse(event.returned));
        candidates.retain(|(_, event)| !event.changes_nothing());
        stack.extend(candidates.into_iter().filter_map(|(thread, event)| at.after(thread, event)));
        if at.done.iter().sum::<usize>() >= furthest.done.iter().sum() {
            furthest = at;
        }
    }
    Err(Failure { proven: seen.len() < BUDGET, furthest: furthest.describe(history) })
}

impl<M: Model> Configuration<M> {
    /// The events that may come next: those called before any outstanding one returned.
    fn candidates<'a>(&self, history: &'a History) -> Vec<(usize, &'a Event)> {
        let next = history.0.iter().zip(&self.done).map(|(events, &done)| events.get(done));
        let deadline = next.clone().flatten().map(|event| event.returned).min();
        let next = next.enumerate().filter_map(|(thread, event)| Some((thread, event?)));
        next.filter(|(_, event)| Some(event.called) <= deadline).collect()
    }

    fn after(&self, thread: usize, event: &Event) -> Option<Self> {
        let mut next = self.clone();
        next.done[thread] += 1;
        (next.state.apply(&event.step) == event.outcome).then_some(next)
    }

    fn describe(&self, history: &History) -> String {
        let mut lines = Vec::new();
        for (thread, (events, &done)) in history.0.iter().zip(&self.done).enumerate() {
            for (index, event) in events.iter().enumerate().take(done + 1).skip(done.max(4) - 4) {
                let Event { step, called, returned, outcome } = event;
                let (process, op) = (thread / History::THREADS, &step.op);
                let mut line = format!("{called}..{returned} process {process} thread {thread}: ");
                line += &format!("{} {op:?} gave {outcome:?}", step.path);
                if index == done {
                    line += &format!(", NOT PLACED: here {:?}", self.state.clone().apply(step));
                }
                lines.push((called, line));
            }
        }
        lines.sort();
        lines.into_iter().fold(format!("{:?}", self.state), |text, (_, line)| text + "\n" + &line)
    }
}
