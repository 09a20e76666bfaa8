//! A donor's sessions with the nodes that are catching up from it.

use format::cluster::Run;
use rustc_hash::FxHashMap;

/// The most requests of one node that are being answered.
const MAX_REQUESTS: usize = 32;

/// A session holds a `W`, the watch that notes what changes while it lasts.
pub struct Sessions<W> {
    /// Each with the heartbeats since it was last used.
    watches: FxHashMap<Run, (W, u32)>,
    requests: FxHashMap<Run, usize>,
}

impl<W: Clone> Sessions<W> {
    pub fn new() -> Sessions<W> {
        Sessions { watches: FxHashMap::default(), requests: FxHashMap::default() }
    }

    /// Counts a request, unless `peer` has too many under way. Says whether it did.
    pub fn begin_request(&mut self, peer: Run) -> bool {
        let count = self.requests.entry(peer).or_default();
        let has_room = *count < MAX_REQUESTS;
        *count += usize::from(has_room);
        has_room
    }

    pub fn end_request(&mut self, peer: Run) {
        *self.requests.get_mut(&peer).expect("the request has begun") -= 1;
        self.requests.retain(|_, count| *count > 0);
    }

    pub fn open(&mut self, peer: Run, watch: W) {
        self.watches.insert(peer, (watch, 0));
    }

    /// Gives the watch of the session with `peer`, and keeps that session from timing out.
    pub fn touch(&mut self, peer: Run) -> Option<W> {
        let (watch, idle) = self.watches.get_mut(&peer)?;
        *idle = 0;
        Some(watch.clone())
    }

    pub fn close(&mut self, peers: &[Run]) {
        self.watches.retain(|peer, _| !peers.contains(peer));
    }

    /// Counts a heartbeat, and ends the sessions that have been idle for `most`.
    pub fn tick(&mut self, most: u32) {
        self.watches.retain(|_, (_, idle)| {
            *idle += 1;
            *idle < most
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_lasts_while_it_is_used_and_takes_a_bounded_number_of_requests() {
        let mut sessions = Sessions::new();
        sessions.open(Run(1), ());
        let lasts = [2, 2, 3].map(|ticks| {
            (0..ticks).for_each(|_| sessions.tick(3));
            sessions.touch(Run(1)).is_some()
        });
        assert_eq!(lasts, [true, true, false]);
        assert_eq!((0..99).filter(|_| sessions.begin_request(Run(1))).count(), MAX_REQUESTS);
        sessions.end_request(Run(1));
        assert!(sessions.begin_request(Run(1)));
    }
}
