//! The thread that tries waiting requests again, so that none takes up a thread of its own, and
//! that decides when a close was not the last.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use protocol::cluster::{CLOSING_LIMIT, LOCK_RETRY};

use super::client::{LockClient, Waiter};
use super::owners::Close;

/// A close was not the last if this many rounds pass with no RELEASE for it. Rounds in which the
/// mount handles any close do not count, since a process that exits closes all of its descriptors
/// before it releases the first file.
const QUIET_ROUNDS: u32 = 30;

pub enum Job {
    Retry(Waiter),
    Watch(Close),
}

struct Watched {
    close: Close,
    since: Instant,
    quiet_rounds: u32,
}

pub fn serve(client: &LockClient, jobs: &Receiver<Job>) {
    let (mut waiters, mut watched) = (Vec::new(), Vec::new());
    let mut due = Instant::now();
    let mut closes = 0;
    loop {
        let pause = match waiters.is_empty() && watched.is_empty() {
            true => Duration::MAX,
            false => due.saturating_duration_since(Instant::now()),
        };
        match jobs.recv_timeout(pause) {
            Ok(Job::Retry(waiter)) => waiters.push(waiter),
            Ok(Job::Watch(close)) => {
                watched.push(Watched { close, since: Instant::now(), quiet_rounds: 0 })
            }
            Err(RecvTimeoutError::Disconnected) => return,
            Err(RecvTimeoutError::Timeout) => {
                let is_quiet = client.is_quiet_since(&mut closes);
                watched.retain_mut(|watched| watched.goes_on(client, is_quiet));
                let waiting = waiters.into_iter().filter_map(Waiter::unless_interrupted);
                waiters = waiting.filter_map(|waiter| client.attempt(waiter)).collect();
                due = Instant::now() + LOCK_RETRY;
            }
        }
    }
}

impl Watched {
    fn goes_on(&mut self, client: &LockClient, is_quiet: bool) -> bool {
        self.quiet_rounds += u32::from(is_quiet);
        if !client.is_undecided(self.close) {
            return false;
        }
        let is_over = self.quiet_rounds >= QUIET_ROUNDS || self.since.elapsed() > CLOSING_LIMIT;
        if is_over {
            client.outlive(self.close);
        }
        !is_over
    }
}
