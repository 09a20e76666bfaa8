//! One open directory. The runtime lists by name, and the kernel by number: an offset here is a
//! count of names given, and stands for the last of those. So removing names shifts nothing.

use std::collections::VecDeque;
use std::io;

use bdev::{Budget, Reservation};
use format::DirEntry;
use rustix::io::Errno;

/// The most directories that are open at once.
const OPEN: usize = 16_384;
/// The most names in one reply. The kernel may come back to any of them.
const REPLY: usize = 255;
/// How far back every offset is remembered, by the first few listings and by the others.
const RECENT: [usize; 2] = [16_384, REPLY + 1];
const FEW: usize = 32;
/// Before that, one in this many is, and the others are counted from there.
const SPACING: u64 = 1024;
/// What a listing takes of the memory budget, and what each name takes beside its own bytes.
const LISTING_BYTES: u64 = 512;
const NAME_BYTES: u64 = 64;

pub struct Listing {
    budget: Budget,
    /// For itself and its names.
    memory: Reservation,
    remembered: usize,
    /// The names given so far.
    count: u64,
    /// The last of them.
    recent: VecDeque<Box<[u8]>>,
    /// Every [`SPACING`]th name, from which an older offset is counted.
    samples: Vec<Box<[u8]>>,
}

impl Listing {
    /// The listing that has `number` among those that are open.
    pub fn numbered(number: usize, budget: &Budget) -> io::Result<Listing> {
        Ok(Listing {
            memory: budget.reserve(LISTING_BYTES).filter(|_| number < OPEN).ok_or(Errno::NFILE)?,
            budget: budget.clone(),
            remembered: RECENT[usize::from(number >= FEW)],
            count: 0,
            recent: VecDeque::new(),
            samples: Vec::new(),
        })
    }

    /// Offers `take` the entries from `offset` on, each with the offset after it, until it refuses
    /// one. `fetch` gives entries that follow a name.
    pub fn list(
        &mut self,
        offset: u64,
        fetch: impl Fn(&[u8]) -> io::Result<Vec<DirEntry>>,
        mut take: impl FnMut(&DirEntry, u64) -> bool,
    ) -> io::Result<()> {
        self.rewind(offset.min(self.count));
        loop {
            let batch = fetch(self.last_name())?;
            if batch.is_empty() {
                return Ok(());
            }
            for entry in batch {
                let given = self.count.checked_sub(offset);
                if given == Some(REPLY as u64) {
                    return Ok(());
                }
                // An empty reply would pass for the end of the directory.
                if !self.advance(&entry.name, given.unwrap_or(0) as usize) {
                    return if given.is_some_and(|it| it > 0) {
                        Ok(())
                    } else {
                        Err(Errno::NOMEM.into())
                    };
                }
                if given.is_some() && !take(&entry, self.count) {
                    self.rewind(self.count - 1);
                    return Ok(());
                }
            }
        }
    }

    /// Goes back to `offset`, or to the nearest before it that is remembered.
    fn rewind(&mut self, offset: u64) {
        let samples = ((offset / SPACING) as usize).min(self.samples.len());
        let remaining = (self.recent.len() as u64).saturating_sub(self.count - offset) as usize;
        let forgotten = self.samples.drain(samples..).chain(self.recent.drain(remaining..));
        let bytes = forgotten.map(|name| cost(&name)).sum();
        self.release(bytes);
        self.count = offset;
        if self.recent.is_empty() {
            self.count -= offset % SPACING;
        }
    }

    /// The name that the next entry follows.
    fn last_name(&self) -> &[u8] {
        self.recent.back().or(self.samples.last()).map_or(b"", |name| name)
    }

    /// Remembers the next name, if there is memory for it. The reply has had `given` names so far.
    fn advance(&mut self, name: &[u8], given: usize) -> bool {
        // While memory is short, only what the kernel may ask for again is kept.
        let is_short = self.budget.used() > self.budget.limit() / 2;
        let most = if is_short { given + 1 } else { self.remembered.max(given + 2) - 1 };
        let surplus = self.recent.len().saturating_sub(most);
        let bytes = self.recent.drain(..surplus).map(|name| cost(&name)).sum();
        self.release(bytes);

        let is_sample = (self.count + 1).is_multiple_of(SPACING);
        if !self.memory.resize(self.memory.bytes() + cost(name) * (1 + u64::from(is_sample))) {
            return false;
        }
        self.count += 1;
        self.samples.extend(is_sample.then(|| name.into()));
        self.recent.push_back(name.into());
        true
    }

    fn release(&mut self, bytes: u64) {
        assert!(self.memory.resize(self.memory.bytes() - bytes), "a reservation can always shrink");
    }
}

fn cost(name: &[u8]) -> u64 {
    name.len() as u64 + NAME_BYTES
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ops::Bound;

    use format::{Ino, Kind, Target};

    use super::*;

    fn names(count: u32) -> BTreeSet<Vec<u8>> {
        (0..count).map(|number| number.to_be_bytes().into()).collect()
    }

    /// The numbers of up to `most` names from `offset` on.
    fn read(listing: &mut Listing, dir: &BTreeSet<Vec<u8>>, offset: u64, most: usize) -> Vec<u32> {
        let (target, mut found) = (Target { ino: Ino(2), kind: Kind::File }, Vec::new());
        let fetch = |after: &[u8]| {
            let rest = dir.range::<[u8], _>((Bound::Excluded(after), Bound::Unbounded));
            Ok(rest.take(50).map(|name| DirEntry { name: name.clone(), target }).collect())
        };
        let take = |entry: &DirEntry, next| {
            assert_eq!(next, offset + found.len() as u64 + 1);
            let fits = found.len() < most;
            found.extend(fits.then(|| u32::from_be_bytes(entry.name[..].try_into().unwrap())));
            fits
        };
        listing.list(offset, fetch, take).unwrap();
        found
    }

    #[test]
    fn an_offset_keeps_its_place_when_earlier_names_go() {
        let (mut listing, mut dir) =
            (Listing::numbered(0, &Budget::default()).unwrap(), names(300));
        assert_eq!(read(&mut listing, &dir, 0, 200).len(), 200);
        dir.retain(|name| name[..] >= 150u32.to_be_bytes()[..]);
        assert_eq!(read(&mut listing, &dir, 170, 2), [170, 171]);
        assert_eq!(read(&mut listing, &dir, 0, 1), [150]);
    }

    #[test]
    fn a_listing_stays_within_the_budget_and_is_whole() {
        let (budget, dir) = (Budget::new(8 << 10), names(3000));
        let (mut listing, mut found) = (Listing::numbered(0, &budget).unwrap(), Vec::<u32>::new());
        while found.len() < dir.len() {
            // The kernel takes only a part of each reply, and asks for the rest again.
            let reply = read(&mut listing, &dir, found.len() as u64, 200);
            assert!((1..200).contains(&reply.len()));
            found.extend(&reply[..reply.len().div_ceil(2)]);
        }
        assert!(found.into_iter().eq(0..3000u32));
        let others = (1..OPEN).map_while(|number| Listing::numbered(number, &budget).ok());
        assert!(Vec::from_iter(others).len() < 16);
        drop(listing);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn any_offset_can_be_reached_from_any_other() {
        let (mut listing, dir) = (Listing::numbered(0, &Budget::default()).unwrap(), names(40_000));
        for offset in [39_000, 5, 30_000, 2048, 2047, 39_999, 1025, 0] {
            assert_eq!(read(&mut listing, &dir, offset.into(), 1), [offset]);
        }
        assert_eq!(read(&mut listing, &dir, u64::MAX - 1, 1), []);
    }
}
