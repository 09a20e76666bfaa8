//! A runtime of the run's own that is also mounted.

use std::path::Path;

use anyhow::Result;
use csdfs_fuse::MountPoint;
use tempfile::TempDir;

use crate::report::Section;
use crate::runtime::Runtime;
use crate::target::{Csdfs, scratch_dir};

pub struct Mounted<'a> {
    pub csdfs: Csdfs<'a>,
    dir: TempDir,
}

impl<'a> Mounted<'a> {
    pub fn start(mut runtime: Runtime<'a>, section: &mut Section) -> Result<Self> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        runtime.add_flag("--mount");
        runtime.add_flag(dir.path());
        Ok(Mounted { csdfs: Csdfs::on(runtime, section)?, dir })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.csdfs.runtime = None;
        // This takes the dead mount away.
        let _ = MountPoint::claim(self.path());
    }
}
