//! Reading what the kernel says of the machine.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

use crate::system::mounts::{self, MountEntry};

/// The directory that holds `proc`, `sys` and `dev`.
pub struct Machine(pub PathBuf);

impl Machine {
    pub fn exists(&self, path: &str) -> bool {
        self.0.join(path).exists()
    }

    pub fn is_open_to_us(&self, path: &str) -> bool {
        access(self.0.join(path), Access::READ_OK | Access::WRITE_OK).is_ok()
    }

    /// The text of a file, or nothing.
    pub fn text(&self, path: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.0.join(path)).unwrap_or_default()).trim().into()
    }

    /// The first word after `label`, on the line of a file that starts with it.
    pub fn field(&self, path: &str, label: &str) -> Option<String> {
        let text = self.text(path);
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next().map(String::from)
    }

    /// The last part of where a link leads.
    pub fn link(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.0.join(path)).ok()?.file_name()?.to_string_lossy().into())
    }

    /// The names in a directory, in order.
    pub fn names(&self, path: &str) -> Vec<String> {
        let entries = Path::read_dir(&self.0.join(path)).into_iter().flatten().flatten();
        let mut names: Vec<String> =
            entries.map(|entry| entry.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    pub fn has_capability(&self, bit: u32) -> bool {
        let mask = self.field("proc/self/status", "CapEff:").unwrap_or_default();
        u64::from_str_radix(&mask, 16).is_ok_and(|mask| mask >> bit & 1 == 1)
    }

    pub fn mounts(&self) -> Vec<MountEntry> {
        mounts::all(&self.0)
    }
}
