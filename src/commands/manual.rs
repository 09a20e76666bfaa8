//! `csdfs manual` and `csdfs completions`: the command line's own description, for other programs.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Args;
use crate::output::{Output, shown};

pub fn pages(dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(Args::command(), dir))
        .with_context(|| format!("cannot write the pages in {}", shown(dir)))
}

pub fn completions(shell: Shell, out: &mut Output) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "csdfs", &mut script);
    out.text(String::from_utf8_lossy(&script))
}
