//! What the check found.

use std::fmt;
use std::ops::RangeInclusive;

use format::Ino;

/// The outcome of [`fsck`](super::fsck). The counts are as of the last checkpoint.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// Empty for a sound device.
    pub findings: Vec<Finding>,
    /// Regular files.
    pub files: u64,
    /// Directories, the root included.
    pub directories: u64,
    /// Symbolic links.
    pub symlinks: u64,
    /// The space that data takes in the main area.
    pub data_bytes: u64,
    /// Transactions that the next start will recover.
    pub backlog: u64,
    /// The device was not stopped cleanly, and the next start needs its persistent logs.
    pub needs_logs: bool,
}

/// One thing that is wrong.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// What is wrong.
    pub text: String,
    /// The files that it affects: a path for each, or `inode N` if none is known.
    pub paths: Vec<Vec<u8>>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)?;
        for (index, path) in self.paths.iter().enumerate() {
            f.write_str(if index == 0 { "; it affects " } else { ", " })?;
            for part in path.utf8_chunks() {
                write!(f, "{}{}", part.valid().escape_debug(), part.invalid().escape_ascii())?;
            }
        }
        Ok(())
    }
}

/// Findings whose inodes have yet to be given their paths.
#[derive(Default)]
pub struct Findings(pub Vec<(String, Affected)>);

pub enum Affected {
    These(Vec<Ino>),
    /// Whichever of these are known to exist.
    Among(RangeInclusive<Ino>),
}

impl Findings {
    pub fn add(&mut self, text: String, inodes: impl IntoIterator<Item = Ino>) {
        self.0.push((text, Affected::These(inodes.into_iter().collect())));
    }

    pub fn add_range(&mut self, text: String, inodes: RangeInclusive<Ino>) {
        self.0.push((text, Affected::Among(inodes)));
    }
}
