//! What a reactor does when it finds no work: it polls, then gives way to other threads, then sleeps.

use std::cell::Cell;
use std::time::Duration;

/// How long an idle reactor polls before it sleeps.
const SPIN: Duration = Duration::from_micros(300);
/// After this much of that, other threads on the core go first: its next client may be among them.
const KEEN: Duration = Duration::from_micros(20);
/// Giving way takes longer than this if another thread has run.
const SWITCH: Duration = Duration::from_micros(3);
/// It takes this long if that thread never pauses. Only a reactor that sleeps gets the core back
/// from such a thread when its work comes.
const TIME_SLICE: Duration = Duration::from_micros(700);
/// After that has happened this often in a short while, it sleeps at once for so long.
const SHY: (u32, Duration) = (3, Duration::from_millis(200));

#[derive(Debug, PartialEq, Eq)]
pub enum Rest {
    Poll,
    GiveWay,
    Sleep,
}

#[derive(Default)]
pub struct Idler {
    pub adapts: Cell<bool>,
    /// It polls only while it is keen, since a CPU quota counts polling as work.
    pub spares_cpu: Cell<bool>,
    /// Another thread ran when it last gave way.
    crowded: Cell<bool>,
    /// The time slices that it has lost, and how often it has given way since the first of them.
    losses: Cell<(u32, u32)>,
    shy_until: Cell<Duration>,
}

impl Idler {
    /// How long it polls before it sleeps.
    pub fn spin(&self, now: Duration) -> Duration {
        match self.spares_cpu.get() {
            _ if now < self.shy_until.get() => Duration::ZERO,
            true => KEEN,
            false => SPIN,
        }
    }

    pub fn rest(&self, now: Duration, last_work: Duration) -> Rest {
        match now - last_work {
            idle if idle >= self.spin(now) => Rest::Sleep,
            idle if idle > KEEN || self.crowded.get() => Rest::GiveWay,
            _ => Rest::Poll,
        }
    }

    pub fn give_way(&self, clock: impl Fn() -> Duration) {
        let before = self.adapts.get().then(&clock);
        std::thread::yield_now();
        before.into_iter().for_each(|before| self.note(before, clock()));
    }

    fn note(&self, before: Duration, after: Duration) {
        self.crowded.set(after - before > SWITCH);
        let (lost, tries) = self.losses.get();
        let (lost, tries) = (lost + u32::from(after - before > TIME_SLICE), tries + 1);
        if lost == SHY.0 {
            self.shy_until.set(after + SHY.1);
        }
        self.losses.set(if lost % SHY.0 == 0 || tries > 16 * SHY.0 {
            (0, 0)
        } else {
            (lost, tries)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_a_quota_it_sleeps_where_it_would_give_way() {
        let (idler, micros) = (Idler::default(), Duration::from_micros);
        idler.spares_cpu.set(true);
        assert_eq!(
            [1, 30].map(|idle| idler.rest(micros(idle), micros(0))),
            [Rest::Poll, Rest::Sleep]
        );
    }

    #[test]
    fn it_gives_way_to_company_and_sleeps_beside_a_thread_that_never_pauses() {
        let (idler, micros) = (Idler::default(), Duration::from_micros);
        let rests = |at| [1, 30, 400].map(|idle| idler.rest(micros(at + idle), micros(at)));
        assert_eq!(rests(0), [Rest::Poll, Rest::GiveWay, Rest::Sleep]);
        // A long wait now and then is no such thread.
        (0..1000).for_each(|n| idler.note(micros(0), micros(if n % 100 == 0 { 3000 } else { 10 })));
        assert_eq!(rests(5000), [Rest::GiveWay, Rest::GiveWay, Rest::Sleep]);
        (0..SHY.0).for_each(|_| idler.note(micros(0), micros(3000)));
        assert_eq!(rests(5000), [Rest::Sleep, Rest::Sleep, Rest::Sleep]);
        idler.note(micros(0), micros(1));
        assert_eq!(rests(500_000), [Rest::Poll, Rest::GiveWay, Rest::Sleep]);
    }
}
