//! The inodes that the kernel knows. It may know millions, so neighbours share an entry.

use format::Ino;
use rustc_hash::FxHashMap;

const GROUP: u64 = 32;

#[derive(Default)]
pub struct Known {
    groups: FxHashMap<u64, Group>,
    /// The counts that do not fit their byte.
    many: FxHashMap<Ino, u64>,
}

#[derive(Default)]
struct Group {
    lookups: [u8; GROUP as usize],
    /// A bit for each inode whose attributes the kernel may be relying on.
    trusted: u32,
}

fn place(ino: Ino) -> (u64, usize) {
    (ino.0 / GROUP, (ino.0 % GROUP) as usize)
}

impl Known {
    pub fn lookups(&self, ino: Ino) -> u64 {
        let (group, slot) = place(ino);
        match self.groups.get(&group).map_or(0, |group| group.lookups[slot]) {
            u8::MAX => self.many[&ino],
            few => few.into(),
        }
    }

    pub fn set_lookups(&mut self, ino: Ino, count: u64) {
        let (key, slot) = place(ino);
        let group = self.groups.entry(key).or_default();
        group.lookups[slot] = count.try_into().unwrap_or(u8::MAX);
        group.trusted &= !(u32::from(count == 0) << slot);
        self.many.remove(&ino);
        if group.lookups[slot] == u8::MAX {
            self.many.insert(ino, count);
        } else if group.lookups == [0; GROUP as usize] {
            self.groups.remove(&key);
        }
    }

    /// Sets whether the kernel relies on the attributes of `ino`, and says whether it did.
    pub fn trust(&mut self, ino: Ino, trusted: bool) -> bool {
        let (group, slot) = place(ino);
        self.groups.get_mut(&group).is_some_and(|group| {
            let new = group.trusted & !(1 << slot) | u32::from(trusted) << slot;
            std::mem::replace(&mut group.trusted, new) >> slot & 1 == 1
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_of_any_size_are_kept_apart_and_leave_nothing_behind() {
        let (mut known, counts) = (Known::default(), [1, 254, 255, 256, u64::MAX]);
        let inodes = || (30..).map(Ino).zip(counts);
        inodes().for_each(|(ino, count)| known.set_lookups(ino, count));
        assert!(inodes().all(|(ino, count)| known.lookups(ino) == count));
        assert_eq!(
            [true, true, false, false].map(|now| known.trust(Ino(31), now)),
            [false, true, true, false]
        );
        inodes().for_each(|(ino, _)| known.set_lookups(ino, 0));
        assert!(known.groups.is_empty() && known.many.is_empty());
    }
}
