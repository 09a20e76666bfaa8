//! The rounds of the journal. One runs at a time, and takes every change made before it began.

#[derive(Default)]
pub struct Rounds {
    begun: u64,
    finished: u64,
    /// The last round that somebody waits for.
    wanted: u64,
    /// Whether that is to write a transaction even with no changes, to vouch for earlier ones.
    vouch: bool,
}

impl Rounds {
    /// The round that will take what changes now.
    pub fn next(&self) -> u64 {
        self.begun + 1
    }

    pub fn has_finished(&self, round: u64) -> bool {
        self.finished >= round
    }

    pub fn finished(&self) -> u64 {
        self.finished
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted > self.begun
    }

    /// Asks for a round that begins after now, and gives its number. With `vouch` it writes a
    /// transaction even if nothing has changed.
    pub fn want_commit(&mut self, vouch: bool) -> u64 {
        self.want_next();
        self.vouch |= vouch;
        self.wanted
    }

    /// Begins a round, and says whether it has been asked to vouch.
    pub fn begin(&mut self) -> bool {
        assert_eq!(self.begun, self.finished, "one round runs at a time");
        self.begun += 1;
        std::mem::take(&mut self.vouch)
    }

    pub fn finish(&mut self) {
        self.finished += 1;
        assert_eq!(self.begun, self.finished, "only a round that has begun finishes");
    }

    /// Asks for a round that begins after now.
    pub fn want_next(&mut self) {
        self.wanted = self.begun + 1;
    }

    /// Asks for a round, unless one is under way.
    pub fn want_one(&mut self) {
        self.wanted = self.wanted.max(self.finished + 1);
    }
}
