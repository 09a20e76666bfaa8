//! What clients did and saw, and whether one order of it all explains that.
//!
//! Each event has the times of its call and of its return, by a clock that all processes share.
//! `search` looks for an order that respects those times, and in which one of the `models` gives
//! every recorded answer. A history that has such an order is linearizable.

mod models;
mod search;

use std::sync::LazyLock;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::agent::{Agent, Order};
pub use models::{Contents, Directory};
pub use search::{Model, linearize};

/// All data is cut from these bytes, which are the same in every process.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; 2 * STARTS];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
});
const STARTS: usize = 256 << 10;

/// The bytes of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Data {
    start: usize,
    pub len: usize,
}

impl Data {
    pub fn numbered(number: usize, len: usize) -> Data {
        Data { start: number % STARTS, len }
    }

    pub fn bytes(self) -> &'static [u8] {
        &NOISE[self.start..][..self.len]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Op {
    Read { offset: usize, len: usize },
    Write { offset: usize, data: Data },
    Append(Data),
    SetLen(usize),
    FileStat,
    Stat,
    Sync,
    Close,
    Checkpoint,
    Create(u32),
    Chmod(u32),
    Rename(String),
    Unlink,
}

impl Op {
    pub const READ_ALL: Op = Op::Read { offset: 0, len: 256 << 10 };
    /// The longest read that a client caches.
    pub const READ_MUCH: Op = Op::Read { offset: 0, len: 64 << 10 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Data {
        len: usize,
        checksum: u32,
    },
    /// Where an append ended.
    End(usize),
    Attrs {
        len: usize,
        mode: u32,
    },
}

impl Answer {
    pub fn of_data(bytes: &[u8]) -> Answer {
        Answer::Data { len: bytes.len(), checksum: format::checksum(bytes) }
    }
}

/// An answer or an errno.
pub type Outcome = Result<Answer, i32>;

pub fn failure(errno: rustix::io::Errno) -> Outcome {
    Err(errno.raw_os_error())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    /// Comes before the operation.
    pub pause: Duration,
    pub path: String,
    pub op: Op,
    /// A read or a write goes through the batched interface.
    pub batched: bool,
}

impl Step {
    pub fn new(path: &str, op: Op) -> Step {
        Step { pause: Duration::ZERO, path: path.into(), op, batched: false }
    }
}

/// A step that was taken between two readings of CLOCK_MONOTONIC.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub step: Step,
    pub called: u64,
    pub returned: u64,
    pub outcome: Outcome,
}

/// The events of each thread in order, one process's threads after another's.
#[derive(Clone, Default)]
pub struct History(pub Vec<Vec<Event>>);

impl History {
    pub const THREADS: usize = 3;

    /// Has all threads of all agents run at once what `script` gives for an agent and a thread.
    pub fn record(
        &mut self,
        agents: &mut [Agent],
        mut script: impl FnMut(usize, usize) -> Vec<Step>,
    ) {
        let order = |agent| Order::Play((0..History::THREADS).map(|n| script(agent, n)).collect());
        let orders: Vec<_> = (0..agents.len()).map(order).collect();
        agents.iter_mut().zip(orders).for_each(|(agent, order)| agent.send(order));
        self.0.resize(agents.len() * History::THREADS, Vec::new());
        let events = agents.iter_mut().flat_map(Agent::receive::<Vec<Vec<Event>>>);
        self.0.iter_mut().zip(events).for_each(|(thread, events)| thread.extend(events));
    }

    /// The events of one file. A history is linearizable if that of each file is.
    pub fn of(&self, path: &str) -> History {
        let of_thread = |events: &Vec<Event>| {
            events.iter().filter(|event| event.step.path == path).cloned().collect()
        };
        History(self.0.iter().map(of_thread).collect())
    }

    /// Whether a change was under way in two processes at once.
    pub fn has_a_race(&self) -> bool {
        let mut changes = Vec::new();
        for (thread, events) in self.0.iter().enumerate() {
            let changing = events.iter().filter(|event| !event.changes_nothing());
            changes.extend(changing.map(|it| (it.called, it.returned, thread / History::THREADS)));
        }
        changes.sort_unstable();
        changes.windows(2).any(|pair| pair[1].0 < pair[0].1 && pair[0].2 != pair[1].2)
    }

    #[track_caller]
    pub fn assert_linearizable(&self, start: impl Model) {
        if let Err(failure) = linearize(self, start) {
            panic!("{failure}");
        }
    }
}

impl Event {
    fn changes_nothing(&self) -> bool {
        use Op::*;
        self.outcome.is_err()
            || matches!(self.step.op, Read { .. } | FileStat | Stat | Sync | Close | Checkpoint)
    }
}
