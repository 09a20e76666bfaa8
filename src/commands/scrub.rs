//! `csdfs scrub`: it asks the runtime for one step after another, and then names what is damaged.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use format::{BLOCK_BYTES, Ino};
use indicatif::HumanBytes;
use libfs::Client;
use protocol::scrub::Damage;
use serde::Serialize;

use crate::cli::output::{self, Output, printable};
use crate::cli::units::bandwidth;

#[derive(clap::Args)]
pub struct Args {
    /// Read at most this many bytes a second [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    rate: Option<NonZeroU64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    data_bytes: u64,
    metadata_bytes: u64,
    findings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    kind: &'static str,
    text: String,
    paths: Vec<String>,
}

pub fn run(client: &Client, args: &Args, out: &mut Output) -> Result<()> {
    let (mut report, damage) = verify(client, args.rate).context("cannot scrub")?;
    let names = names(client, &damage);
    let paths = |inodes| names.range(inodes).flat_map(|(_, paths)| paths).map(printable).collect();
    report.findings.extend(damage.iter().map(|damage| Finding {
        kind: kind(damage),
        text: describe(damage),
        paths: inodes(damage).map_or(Vec::new(), paths),
    }));

    let count = report.findings.len();
    if args.json {
        out.line(serde_json::to_string(&report)?)?;
    } else if count == 0 {
        let [data, metadata] = [report.data_bytes, report.metadata_bytes].map(HumanBytes);
        out.line(format_args!("no damage in {data} of data and {metadata} of metadata"))?;
    } else {
        for Finding { text, paths, .. } in &report.findings {
            match paths.is_empty() {
                true => out.line(text)?,
                false => out.line(format_args!("{text}; it affects {}", paths.join(", ")))?,
            }
        }
    }
    ensure!(
        count == 0,
        "the device is damaged (findings: {count}); restore the files named, and if metadata is \
         damaged, copy everything to a new device"
    );
    Ok(())
}

fn verify(client: &Client, rate: Option<NonZeroU64>) -> Result<(Report, Vec<Damage>)> {
    let space = client.statfs()?;
    let progress = output::progress(space.total_bytes - space.free_bytes)?;
    let (mut report, mut damage, mut next) = (Report::default(), Vec::new(), Some(Vec::new()));
    while let Some(from) = next {
        let began = Instant::now();
        let step = libfs::frontend::scrub(client, &from)?;
        report.data_bytes += step.data_bytes;
        report.metadata_bytes += step.pages * BLOCK_BYTES;
        for found in step.damage {
            match (damage.last_mut(), found) {
                (Some(Damage::Data(last, _, sum)), Damage::Data(ino, _, count)) if *last == ino => {
                    *sum += count
                }
                (_, found) => damage.push(found),
            }
        }
        progress.set_position(report.data_bytes);
        if let Some(rate) = rate {
            let bytes = step.data_bytes + step.pages * BLOCK_BYTES;
            let due = Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
            std::thread::sleep(due.saturating_sub(began.elapsed()));
        }
        next = step.next;
    }
    Ok((report, damage))
}

fn kind(damage: &Damage) -> &'static str {
    match damage {
        Damage::Superblock(_) => "superblock",
        Damage::SpaceMap => "space-map",
        Damage::Page(..) => "metadata",
        Damage::Data(..) => "data",
        Damage::Transaction(..) => "transaction",
        Damage::Failed(_) => "failed",
    }
}

fn describe(damage: &Damage) -> String {
    match damage {
        Damage::Transaction(ring, index) => format!(
            "{} transaction {index} is damaged, so it and all later changes are left out",
            ring.name()
        ),
        Damage::Failed(cause) => format!(
            "the file system has failed ({}), so its latest changes were not verified; copy the files out before stopping it",
            printable(cause)
        ),
        Damage::Superblock(copy) => {
            format!("superblock copy {copy} is damaged; the next checkpoint mends it")
        }
        Damage::SpaceMap => "the space map is damaged; the next start mends it".into(),
        Damage::Page(page, _) => format!("metadata page {page} is damaged or unreadable"),
        Damage::Data(ino, block, 1) => {
            format!("block {block} of inode {ino} is damaged or unreadable")
        }
        Damage::Data(ino, first, count) => {
            format!(
                "{count} blocks of inode {ino} are damaged or unreadable, from block {first} on"
            )
        }
    }
}

fn inodes(damage: &Damage) -> Option<RangeInclusive<Ino>> {
    match *damage {
        Damage::Page(_, ref inodes) => Some(inodes.clone()).filter(|inodes| !inodes.is_empty()),
        Damage::Data(ino, ..) => Some(ino..=ino),
        Damage::Superblock(_) | Damage::SpaceMap | Damage::Transaction(..) | Damage::Failed(_) => {
            None
        }
    }
}

/// Every name that the damaged inodes have in the directories that can be listed.
fn names(client: &Client, damage: &[Damage]) -> BTreeMap<Ino, Vec<PathBuf>> {
    // The steps go through the tree in order, so after sorting, the ends rise as the starts do.
    let mut wanted: Vec<_> = damage.iter().filter_map(inodes).collect();
    wanted.sort_by_key(|inodes| (*inodes.start(), *inodes.end()));
    let mut names = BTreeMap::<_, Vec<_>>::new();
    let mut pending = Vec::from_iter(wanted.first().map(|_| (Ino::ROOT, PathBuf::from("/"), true)));
    while let Some((ino, path, is_dir)) = pending.pop() {
        if is_dir && let Ok(entries) = client.read_dir(&path) {
            pending.extend(entries.flatten().map(|entry| {
                let is_dir = entry.file_type().is_ok_and(|kind| kind.is_dir());
                (Ino(entry.ino()), entry.path(), is_dir)
            }));
        }
        let started = &wanted[..wanted.partition_point(|inodes| *inodes.start() <= ino)];
        if started.last().is_some_and(|inodes| inodes.contains(&ino)) {
            names.entry(ino).or_default().push(path);
        }
    }
    names
}
