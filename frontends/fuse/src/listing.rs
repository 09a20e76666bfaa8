//! One open directory. The runtime lists by name, and the kernel by number: an offset here is a
//! count of names given, and stands for the last of those. So removing names shifts nothing.

use std::collections::VecDeque;
use std::io;

use format::DirEntry;

/// The most directories that are open at once.
const OPEN: usize = 16_384;
/// The most names in one reply. The kernel may come back to any of them.
const REPLY: usize = 255;
/// How far back every offset is remembered, by the first few listings and by the others.
const RECENT: [usize; 2] = [16_384, REPLY + 1];
const FEW: usize = 32;
/// Before that, one in this many is, and the others are counted from there.
const SPACING: u64 = 1024;

#[derive(Default)]
pub struct Listing {
    remembered: usize,
    /// The names given so far.
    count: u64,
    /// The last of them.
    recent: VecDeque<Box<[u8]>>,
    /// Every [`SPACING`]th.
    marks: Vec<Box<[u8]>>,
}

impl Listing {
    /// The listing that has `number` among those that are open.
    pub fn numbered(number: usize) -> io::Result<Listing> {
        let listing =
            Listing { remembered: RECENT[usize::from(number >= FEW)], ..Listing::default() };
        if number < OPEN { Ok(listing) } else { Err(rustix::io::Errno::NFILE.into()) }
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
            let batch = fetch(self.recent.back().map_or(b"", |name| name))?;
            if batch.is_empty() {
                return Ok(());
            }
            for entry in batch {
                if let Some(given) = self.count.checked_sub(offset)
                    && (given == REPLY as u64 || !take(&entry, self.count + 1))
                {
                    return Ok(());
                }
                self.advance(entry.name.into());
            }
        }
    }

    /// Goes back to `offset`, or to the nearest before it that is remembered.
    fn rewind(&mut self, offset: u64) {
        self.marks.truncate((offset / SPACING) as usize);
        let kept = (self.recent.len() as u64).saturating_sub(self.count - offset);
        self.recent.truncate(kept as usize);
        self.count = offset;
        if self.recent.is_empty() {
            self.count -= offset % SPACING;
            self.recent.extend(self.marks.last().cloned());
        }
    }

    fn advance(&mut self, name: Box<[u8]>) {
        self.count += 1;
        if self.count.is_multiple_of(SPACING) {
            self.marks.push(name.clone());
        }
        if self.recent.len() == self.remembered {
            self.recent.pop_front();
        }
        self.recent.push_back(name);
    }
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
        let (mut listing, mut dir) = (Listing::numbered(0).unwrap(), names(300));
        assert_eq!(read(&mut listing, &dir, 0, 200).len(), 200);
        dir.retain(|name| name[..] >= 150u32.to_be_bytes()[..]);
        assert_eq!(read(&mut listing, &dir, 170, 2), [170, 171]);
        assert_eq!(read(&mut listing, &dir, 0, 1), [150]);
    }

    #[test]
    fn any_offset_can_be_reached_from_any_other() {
        let (mut listing, dir) = (Listing::numbered(0).unwrap(), names(40_000));
        for offset in [39_000, 5, 30_000, 2048, 2047, 39_999, 1025, 0] {
            assert_eq!(read(&mut listing, &dir, offset.into(), 1), [offset]);
        }
        assert_eq!(read(&mut listing, &dir, u64::MAX - 1, 1), []);
    }
}
