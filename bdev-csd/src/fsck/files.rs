//! Checking that inodes, directory entries and block maps agree, and finding paths.

use std::collections::BTreeMap;

use format::record::Record;
use format::xattrs::Xattrs;
use format::{Attrs, BLOCK_BYTES, Ino, Kind, Size, Target};
use protocol::command::Piece;

use super::report::{Affected, Finding, Findings, Report};

/// Holds about 250 bytes, one name and the extended attributes of each inode.
#[derive(Default)]
pub struct FileCheck {
    inodes: BTreeMap<Ino, Seen>,
}

#[derive(Default)]
struct Seen {
    inode: Option<(Attrs, Size)>,
    /// One directory that names it, and the name.
    name: Option<(Ino, Vec<u8>)>,
    /// How many entries name it, by the kind that they say it has.
    named_as: [u32; Kind::ALL.len()],
    entries: u64,
    subdirectories: u32,
    stored: u64,
    /// The offset after its last stored byte.
    data_end: u64,
    orphan: bool,
    xattrs: Vec<u8>,
}

impl FileCheck {
    fn seen(&mut self, ino: Ino) -> &mut Seen {
        self.inodes.entry(ino).or_default()
    }

    pub fn inode(&mut self, ino: Ino, inode: (Attrs, Size)) {
        self.seen(ino).inode = Some(inode);
    }

    pub fn entry(&mut self, dir: Ino, name: &[u8], target: Target) {
        let parent = self.seen(dir);
        parent.entries += 1;
        parent.subdirectories += u32::from(target.kind == Kind::Dir);
        self.seen(target.ino).named_as[target.kind as usize - 1] += 1;
        self.name(target.ino, dir, name);
    }

    /// Takes note of a name that awaits recovery.
    pub fn name_from(&mut self, record: Record<'_>) {
        if let Record::Entry(dir, name, Some(target)) = record {
            self.name(target.ino, dir, name);
        }
    }

    fn name(&mut self, ino: Ino, dir: Ino, name: &[u8]) {
        self.seen(ino).name = Some((dir, name.to_vec()));
    }

    pub fn piece(&mut self, piece: Piece) {
        let seen = self.seen(piece.ino);
        seen.stored += piece.pointer.footprint();
        seen.data_end = piece.block.0 * BLOCK_BYTES + piece.pointer.len() as u64;
    }

    pub fn xattrs(&mut self, ino: Ino, part: &[u8]) {
        self.seen(ino).xattrs.extend(part);
    }

    pub fn orphan(&mut self, ino: Ino) {
        self.seen(ino).orphan = true;
    }

    /// Cross-checks the tree, if it is `whole`. Otherwise every lost item would be a finding.
    pub fn finish(&mut self, findings: &mut Findings, next_ino: Ino, whole: bool) {
        self.seen(Ino::ROOT);
        for (&ino, seen) in self.inodes.iter().filter(|_| whole) {
            if let Some(fault) = self.fault(ino, seen, next_ino) {
                findings.add(format!("inode {ino} {fault}"), [ino]);
            }
        }
    }

    fn fault(&self, ino: Ino, seen: &Seen, next_ino: Ino) -> Option<&'static str> {
        let Some((attrs, size)) = seen.inode else { return Some("is referred to but missing") };
        let (is_dir, names) = (attrs.kind == Kind::Dir, seen.named_as.iter().sum::<u32>());
        let (links, most_names) = match (is_dir, ino == Ino::ROOT) {
            (true, true) => (2 + seen.subdirectories, 0),
            (true, false) if names > 0 => (2 + seen.subdirectories, 1),
            _ => (names, u32::MAX),
        };
        let has_data = matches!(attrs.kind, Kind::File | Kind::Symlink);
        let faults = [
            (ino >= next_ino, "has a number that was never given out"),
            (ino == Ino::ROOT && !is_dir, "is the root but not a directory"),
            (seen.named_as[attrs.kind as usize - 1] != names, "is named as another kind of file"),
            (names > most_names, "is a directory with too many names"),
            (attrs.nlink != links, "has a wrong link count"),
            (seen.orphan != (attrs.nlink == 0), "disagrees with the list of unlinked files"),
            (seen.entries != if is_dir { size.len } else { 0 }, "has a wrong number of entries"),
            (seen.stored != size.stored, "has a wrong count of stored bytes"),
            (seen.data_end > if has_data { size.len } else { 0 }, "has data past its end"),
            (Xattrs::decode(&seen.xattrs).is_err(), "has malformed extended attributes"),
            (attrs.kind == Kind::Symlink && seen.stored == 0, "is a symbolic link with no target"),
            (
                is_dir && seen.name.as_ref().is_some_and(|name| name.0 != attrs.parent),
                "has a wrong parent",
            ),
            (is_dir && names > 0 && self.path(ino).is_none(), "cannot be reached from the root"),
        ];
        faults.into_iter().find(|(found, _)| *found).map(|(_, text)| text)
    }

    fn path(&self, mut ino: Ino) -> Option<Vec<u8>> {
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            let (dir, name) =
                self.inodes.get(&ino)?.name.as_ref().filter(|_| names.len() < self.inodes.len())?;
            names.push(&name[..]);
            ino = *dir;
        }
        names.reverse();
        Some([&b"/"[..], &names.join(&b'/')].concat())
    }

    pub fn report(&self, findings: Findings, backlog: u64) -> Report {
        let path = |ino| self.path(ino).unwrap_or_else(|| format!("inode {ino}").into_bytes());
        let finding = |(text, affected)| {
            let paths = match affected {
                Affected::These(inodes) => inodes.into_iter().map(path).collect(),
                Affected::Among(range) if range.is_empty() => Vec::new(),
                Affected::Among(range) => {
                    self.inodes.range(range).map(|(&ino, _)| path(ino)).collect()
                }
            };
            Finding { text, paths }
        };
        let count = |kind| {
            let inodes = self.inodes.values().filter_map(|seen| seen.inode);
            inodes.filter(|(attrs, _)| attrs.kind == kind).count() as u64
        };
        Report {
            findings: findings.0.into_iter().map(finding).collect(),
            files: count(Kind::File),
            directories: count(Kind::Dir),
            symlinks: count(Kind::Symlink),
            data_bytes: self.inodes.values().map(|seen| seen.stored).sum(),
            backlog,
            needs_logs: false,
        }
    }
}
