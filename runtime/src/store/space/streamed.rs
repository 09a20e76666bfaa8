//! Sections that hold streamed data. The drive's count of what is live in one is too low until
//! every transaction that points there has been checkpointed, so until then it is pinned.

use std::collections::VecDeque;

use format::Seq;

#[derive(Default)]
pub struct Streamed {
    /// Since the last round of the journal began.
    open: Group,
    /// That round's, until it finishes.
    in_round: Group,
    /// Those of finished rounds, each with the first transaction that cannot point at them.
    logged: VecDeque<(Seq, Group)>,
    bytes: u64,
}

#[derive(Default)]
struct Group {
    sections: Vec<usize>,
    bytes: u64,
}

impl Streamed {
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Notes a piece, and says whether that takes another pin on its section.
    pub fn add(&mut self, section: usize, bytes: u64) -> bool {
        self.bytes += bytes;
        self.open.bytes += bytes;
        let pins = self.open.sections.last() != Some(&section);
        self.open.sections.extend(pins.then_some(section));
        pins
    }

    pub fn begin_round(&mut self) {
        self.in_round = std::mem::take(&mut self.open);
    }

    pub fn finish_round(&mut self, next: Seq) {
        if self.in_round.bytes > 0 {
            self.logged.push_back((next, std::mem::take(&mut self.in_round)));
        }
    }

    pub fn can_release(&self, checkpointed: Seq) -> bool {
        self.logged.front().is_some_and(|&(until, _)| until <= checkpointed)
    }

    /// The pins to drop.
    pub fn release(&mut self, checkpointed: Seq) -> Vec<usize> {
        let mut sections = Vec::new();
        while self.can_release(checkpointed) {
            let (_, group) = self.logged.pop_front().expect("just looked at it");
            self.bytes -= group.bytes;
            sections.extend(group.sections);
        }
        sections
    }
}
