//! `csdfs manual` and `csdfs completions`: the command line's own description, for other programs.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

use crate::cli::output::{Output, printable};

pub fn pages(grammar: Command, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(grammar, dir))
        .with_context(|| format!("cannot write the pages in {}", printable(dir)))
}

pub fn completions(mut grammar: Command, shell: Shell, out: &mut Output) -> Result<()> {
    // The generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "csdfs", &mut script);
    out.text(String::from_utf8_lossy(&script))
}
