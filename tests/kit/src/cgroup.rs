//! A cgroup of either version that ends with its test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::process::wait_until;

pub struct Cgroup(tempfile::TempDir);

impl Cgroup {
    /// Gives `None` where this user cannot make one that has `controller`.
    pub fn new(controller: &str) -> Option<Cgroup> {
        let has_it = |top: &PathBuf| {
            let enabled =
                fs::read_to_string(top.join("cgroup.subtree_control")).unwrap_or_default();
            top.ends_with(controller) && top.join("tasks").exists()
                || enabled.split_whitespace().any(|name| name == controller)
        };
        let tops = [controller, "", "unified"].map(|name| Path::new("/sys/fs/cgroup").join(name));
        let top = tops.into_iter().find(has_it)?;
        tempfile::Builder::new().prefix("csdfs-test-").tempdir_in(top).ok().map(Cgroup)
    }

    /// Writes `text` into the first of `files` that this version has.
    pub fn set(&self, files: &[&str], text: &str) {
        let mut paths = files.iter().map(|file| self.0.path().join(file));
        fs::write(paths.find(|path| path.exists()).unwrap(), text).unwrap();
    }

    /// Runs its other arguments in the group, and in a cgroup namespace that hides the group's name.
    pub fn wrapper(&self) -> Command {
        let mut wrapper = Command::new("sh");
        wrapper
            .args(["-c", r#"echo $$ >"$0/cgroup.procs" && exec unshare --cgroup "$@""#])
            .arg(self.0.path());
        wrapper
    }
}

impl Drop for Cgroup {
    /// Only `rmdir` removes a group, and only once the kernel has let go of its last process.
    fn drop(&mut self) {
        wait_until("the cgroup is empty", || fs::remove_dir(self.0.path()).is_ok());
    }
}
