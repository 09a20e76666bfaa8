//! What the commands that take several paths have in common.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::cli::output::{ClosedPipe, printable};

/// Acts on every path, even after a failure, and reports the first failure as "cannot `verb`".
pub fn for_each(
    paths: &[PathBuf],
    verb: &str,
    mut act: impl FnMut(&Path) -> Result<()>,
) -> Result<()> {
    let mut failures = Vec::new();
    for path in paths {
        match act(path) {
            Ok(()) => {}
            Err(error) if error.is::<ClosedPipe>() => return Err(error),
            Err(error) => {
                failures.push(error.context(format!("cannot {verb} {}", printable(path))))
            }
        }
    }
    let count = failures.len();
    match failures.into_iter().next() {
        None => Ok(()),
        Some(only) if count == 1 => Err(only),
        Some(first) => Err(first.context(format!("{count} paths failed; the first"))),
    }
}
