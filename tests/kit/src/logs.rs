//! Directories for persistent logs, and the proof that a runtime has used its log.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// The file that holds the runtime's own log.
pub const RUNTIME_LOG: &str = "csdfs-runtime.log";

/// Insists that a change has gone through the runtime's log in `dir`, which starts as zeros. A clean
/// stop removes the log, so the runtime must be running, or have been killed.
#[track_caller]
pub fn assert_used(dir: &Path) {
    let file = std::fs::read(dir.join(RUNTIME_LOG)).expect("the runtime has a persistent log");
    let is_used = file[format::redo::LOG_AT..].iter().any(|&byte| byte != 0);
    assert!(is_used, "no change has gone through the persistent log");
}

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
