//! The runtime's half of a query. It checks permissions, tells the drive which inodes have changed,
//! and deals with those itself: it pins a version of each such file and says where its blocks are.

pub mod changed;
mod lookup;
mod memory;
mod run;
mod steps;
mod todo;
pub mod versions;

use std::rc::Rc;

use protocol::query::QUERIES;
use protocol::status;
use rustix::io::Errno;

use memory::Turns;
pub use run::Query;

/// The queries that one user may have at once.
const PER_USER: usize = QUERIES / 2;

pub fn status(state: &crate::state::State) -> status::Queries {
    let (pinned_bytes, lost_versions) = (state.space.kept, state.versions.lost);
    status::Queries { pinned_bytes, lost_versions, ..state.seats.counts }
}

/// The drive's slots.
#[derive(Default)]
pub struct Seats {
    /// For each, the user who has it.
    users: Vec<Option<u32>>,
    turns: Rc<Turns>,
    /// The most of the budget that steps have seen in use since memory last went back to the system.
    peak_bytes: u64,
    pub counts: status::Queries,
}

#[derive(Clone, Copy)]
struct Seat {
    slot: u8,
    serial: u64,
}

impl Seats {
    fn take(&mut self, uid: u32) -> Result<Seat, Errno> {
        self.users.resize(QUERIES, None);
        let own = self.users.iter().filter(|&&user| user == Some(uid)).count();
        let free = self.users.iter().position(Option::is_none).filter(|_| own < PER_USER);
        let slot = free.ok_or(Errno::AGAIN)?;
        self.users[slot] = Some(uid);
        self.counts.started += 1;
        self.counts.running += 1;
        Ok(Seat { slot: slot as u8, serial: self.counts.started })
    }

    fn leave(&mut self, seat: Seat) {
        self.users[usize::from(seat.slot)] = None;
        self.counts.running -= 1;
    }
}
