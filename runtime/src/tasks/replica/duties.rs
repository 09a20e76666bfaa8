//! Timing the work that other nodes wait for. A node whose device is stuck still answers heartbeats,
//! so only it can tell that it holds the others up.

use std::cell::RefCell;

use slab::Slab;

/// What a piece of work may wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaits {
    Device,
    /// Clients' writes too, which in turn wait for other nodes while the outbox is full.
    Writes,
}

/// The work under way, each with the ticks that it has lasted.
#[derive(Default)]
pub struct Duties(RefCell<Slab<(Awaits, u32)>>);

/// Ends a duty, even one that is dropped half done.
struct Begun<'a>(&'a Duties, usize);

impl Drop for Begun<'_> {
    fn drop(&mut self) {
        self.0.0.borrow_mut().remove(self.1);
    }
}

impl Duties {
    pub async fn time<T>(&self, awaits: Awaits, work: impl Future<Output = T>) -> T {
        let _begun = Begun(self, self.0.borrow_mut().insert((awaits, 0)));
        work.await
    }

    /// Counts a tick, and gives the most that any duty has lasted. Those that are `excused` start anew.
    pub fn tick(&self, excused: impl Fn(Awaits) -> bool) -> u32 {
        let count = |(_, (awaits, ticks)): (_, &mut (Awaits, u32))| {
            *ticks = if excused(*awaits) { 0 } else { *ticks + 1 };
            *ticks
        };
        self.0.borrow_mut().iter_mut().map(count).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, pending, poll_once};

    use super::*;

    #[test]
    fn a_duty_counts_until_it_is_excused_or_dropped() {
        let duties = Duties::default();
        let mut both =
            [Awaits::Device, Awaits::Writes].map(|it| Box::pin(duties.time(it, pending::<()>())));
        both.iter_mut().for_each(|work| assert!(block_on(poll_once(work)).is_none()));
        assert_eq!(duties.tick(|_| false), 1);
        block_on(duties.time(Awaits::Device, async {}));
        assert_eq!(duties.tick(|it| it == Awaits::Writes), 2);
        let [device, _writes] = both;
        drop(device);
        assert_eq!(duties.tick(|_| false), 1);
    }
}
