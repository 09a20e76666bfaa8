//! `grep`: the whole `csdfs grep` command beside ripgrep on tmpfs, over many tiny files.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::data::{CIFAR, NEEDLE};
use super::{shape, store};
use crate::launch::counters::Counters;
use crate::report::latency::{ratio, spread};
use crate::report::{Cell, Row, Section};
use crate::settings::{Bench, Workload};
use crate::system::medium::{SHARED_MEMORY, scratch_dir};
use crate::target::Csdfs;

pub fn run(bench: &Bench) -> Result<Section> {
    let set = CIFAR.scaled(bench);
    let description =
        format!("`grep -F -c` as a command, on {} files of {} bytes", set.files, set.mean_bytes);
    let mut section = Section::new(Workload::Grep, description);
    let csdfs = Csdfs::fresh(&bench.launcher, shape(set), bench.chosen_modes()[0], &mut section)?;
    let (tmpfs, empty) = (scratch_dir(Path::new(SHARED_MEMORY))?, taken(&csdfs)?);
    for (path, contents) in set.contents(false) {
        store(bench, &csdfs, &path, &contents)?;
        let path = tmpfs.path().join(path);
        fs::create_dir_all(path.parent().context("a file has a directory")?)?;
        fs::write(path, contents)?;
    }
    csdfs.client.checkpoint()?;
    let stored = (taken(&csdfs)? - empty) as f64 / set.bytes() as f64;

    let (mut ours, mut theirs) = (Command::new(&bench.launcher.program), Command::new("rg"));
    let socket = csdfs.runtime.as_ref().context("the runtime is the run's own")?.socket();
    ours.arg("grep").arg("--socket").arg(socket).args(["-F", "-c", NEEDLE]).arg(&csdfs.dir);
    theirs.args(["--no-config", "--no-ignore", "-F", "-c", NEEDLE]).arg(tmpfs.path());
    let mut commands = vec![("csdfs grep", ours, Some(Cell::Ratio(stored)), Vec::new())];
    match Command::new("rg").arg("--version").output() {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            section.note("left out ripgrep: rg is not installed")
        }
        _ => commands.push(("rg on tmpfs", theirs, None, Vec::new())),
    }
    for _ in 0..=bench.timing.repeats.unwrap_or(15) {
        for (_, command, _, times) in &mut commands {
            bench.interrupt.check()?;
            times.push(time(command, set.files.div_ceil(1000))?);
        }
    }
    let mut first_median = None;
    for (name, _, stored, mut times) in commands {
        let first = times.remove(0);
        let [fastest, median, slowest] = spread(times);
        let row =
            Row::default().with("command", name).with("first run", first).with("median", median);
        let row = row.with("fastest", fastest).with("slowest", slowest).with("stored", stored);
        section.push(row.with("ratio", ratio(median, *first_median.get_or_insert(median))));
    }
    section.note("the commands take turns, and may use every CPU; the first run builds the index");
    section.note("stored is the data and the metadata on the device, over the files' bytes");
    Ok(section)
}

/// The bytes in use in the main area and the metadata region.
fn taken(csdfs: &Csdfs<'_>) -> Result<u64> {
    let space = Counters::read(&csdfs.client)?.storage.space;
    Ok(space.total_bytes - space.free_bytes + space.metadata_total_bytes
        - space.metadata_free_bytes)
}

/// Runs a search that must find one line in each of so many `files`.
fn time(command: &mut Command, files: usize) -> Result<Duration> {
    let began = Instant::now();
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let (time, text) = (began.elapsed(), String::from_utf8_lossy(&output.stdout));
    let is_right = text.lines().count() == files && text.lines().all(|line| line.ends_with(":1"));
    ensure!(
        is_right,
        "{command:?} gave a wrong answer: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(time)
}
