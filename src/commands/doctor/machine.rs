//! Reading what the kernel says of the machine.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};

/// The directory that holds `proc`, `sys` and `dev`.
pub struct Machine(pub PathBuf);

pub struct Mount {
    /// The device's numbers, as in `8:1`.
    pub device: String,
    pub place: String,
    pub kind: String,
    options: String,
}

impl Mount {
    pub fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|given| given == option)
    }
}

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

    /// The first two numbers of the kernel's version.
    pub fn kernel(&self) -> Option<(u32, u32)> {
        let release = self.text("proc/sys/kernel/osrelease");
        let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(str::parse);
        Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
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

    pub fn mounts(&self) -> Vec<Mount> {
        let mount = |line: &str| {
            let (mount, file_system) = line.split_once(" - ")?;
            let (mount, file_system): (Vec<_>, Vec<_>) =
                (mount.split(' ').collect(), file_system.split(' ').collect());
            Some(Mount {
                device: mount.get(2)?.to_string(),
                place: mount.get(4)?.replace("\\040", " "),
                kind: file_system.first()?.to_string(),
                options: file_system.last()?.to_string(),
            })
        };
        self.text("proc/self/mountinfo").lines().filter_map(mount).collect()
    }
}
