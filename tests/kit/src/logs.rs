//! Directories for persistent logs.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// A directory that is removed when it is dropped.
pub struct Logs(TempDir);

impl Logs {
    /// In memory, as emulated persistent memory, if the machine has `/dev/shm`.
    pub fn new() -> Logs {
        let in_memory = TempDir::with_prefix_in("csdfs-test-", "/dev/shm");
        Logs(in_memory.or_else(|_| TempDir::with_prefix("csdfs-test-")).unwrap())
    }

    pub fn within(parent: &str) -> Logs {
        Logs(TempDir::with_prefix_in("csdfs-test-", parent).unwrap())
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn files(&self) -> Vec<PathBuf> {
        self.path().read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
    }

    pub fn clear(&self) {
        self.files().iter().for_each(|file| std::fs::remove_file(file).unwrap());
    }
}
