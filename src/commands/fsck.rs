//! `csdfs fsck`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use bdev::Access;
use indicatif::HumanBytes;
use reactor::Reactor;

use crate::cli::output::{Output, printable};
use crate::device;

pub fn run(path: &Path, out: &mut Output) -> Result<()> {
    let name = printable(path);
    let reactor = Reactor::new().context("cannot start the reactor")?;
    let device = device::open(&reactor.handle(), path, Access::ReadOnly)?;
    let report = reactor
        .block_on(bdev_csd::fsck(&reactor.handle(), device))
        .with_context(|| format!("cannot check {name}"))?;
    for finding in &report.findings {
        out.line(printable(finding.to_string()))?;
    }
    if !report.findings.is_empty() {
        let count = report.findings.len();
        bail!(
            "{name} is damaged (findings: {count}); serve it with --read-only to copy out what is \
             intact, then format it anew"
        );
    }
    let (files, directories, symlinks) = (report.files, report.directories, report.symlinks);
    out.line(format_args!(
        "{name} is clean: {files} files, {directories} directories, {symlinks} symbolic links, {}",
        HumanBytes(report.data_bytes)
    ))?;
    if report.backlog > 0 {
        out.line(format_args!("{} transactions await recovery by `csdfs serve`", report.backlog))?;
    }
    if report.needs_logs {
        out.line("its last changes are in persistent logs, for `csdfs serve --pmem` to recover")?;
    }
    Ok(())
}
