//! Flipped bits: EIO and a finding, or no effect at all, but never wrong bytes.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bdev::sim::{Disk, Fate, Request};
use format::BLOCK;
use runtime::Errno;

use super::crashes::{prepared, random, script, settle};
use crate::explorer::{Explorer, Running};
use crate::op::{Op, Text, User};
use crate::region::Region;
use crate::tally::Tally;
use crate::tree::Tree;
use crate::workload::{Profile, short};

const FLIPS_PER_REGION: usize = 12;

pub fn run(explorer: &mut Explorer) -> Result<(), String> {
    let (disk, tree) = build(explorer)?;
    for (region, blocks) in blocks_in_use(explorer, &disk)? {
        for _ in 0..FLIPS_PER_REGION {
            let block = blocks[explorer.rng.usize(..blocks.len())];
            let bytes = disk.block(block).expect("a block that was written");
            // Headers are at the front of a block, and padding is at the back.
            let used = bytes.iter().rposition(|&byte| byte != 0).map_or(BLOCK, |last| last + 1);
            let span = [used.min(80), used, used, BLOCK][explorer.rng.usize(..4)];
            let (bit, mut damaged) = (explorer.rng.usize(..span * 8), disk.clone());
            damaged.flip_bit(block, bit);
            let found = examine(explorer, &damaged, &tree)
                .map_err(|fault| format!("bit {bit} of block {block} ({region:?}): {fault}"))?;
            ensure!(
                found || region != Region::Superblock,
                "fsck misses bit {bit} of block {block}"
            );
            explorer.tally.add("flipped bits", 1);
            explorer.tally.add(format!("findings for damage to {region:?}"), found.into());
        }
    }
    Ok(())
}

/// A disk that was stopped cleanly, or else cut off with a backlog in both rings.
pub fn build(explorer: &mut Explorer) -> Result<(Disk, Tree), String> {
    let mut running = prepared(explorer, short::setup())?;
    let profile = Profile::ALL[explorer.rng.usize(..4)];
    let workload = random(explorer, profile, &Text::default(), profile.moves() / 3);
    let recording = explorer.record(&running, vec![workload], false)?;
    settle(&mut running, &recording)?;
    let mut ops = vec![Op::Checkpoint];
    for nth in 0..4 {
        let (path, len) = (format!("/late{nth}"), explorer.rng.usize(1..9000));
        ops.extend([short::open(0, &path, true), short::write(0, None, len, nth), Op::Sync]);
        ops.extend([short::write(0, None, len, nth + 10), short::fsync(0)]);
    }
    // Until a later record proves them durable, damage to the last transactions looks like a tear.
    ops.push(Op::Idle(3 * explorer.setup.journal_interval + std::time::Duration::from_millis(200)));
    let recording = script(explorer, &running, ops)?;
    let cut = running.machine.device.disk().power_cut(|_| Fate::Lost);
    settle(&mut running, &recording)?;
    let tree = running.tree.clone();
    Ok((if explorer.rng.u8(..3) == 0 { explorer.stop(running)? } else { cut }, tree))
}

/// The blocks that fsck or recovery reads, unless they were never written.
pub fn blocks_in_use(
    explorer: &mut Explorer,
    disk: &Disk,
) -> Result<BTreeMap<Region, Vec<u64>>, String> {
    let (machine, read) = (explorer.boot(disk), Rc::new(RefCell::new(BTreeSet::new())));
    let log = read.clone();
    machine.device.fail_when(move |request| {
        if let Request::Read(blocks) = request {
            log.borrow_mut().extend(blocks.clone());
        }
        false
    });
    machine.fsck()??;
    explorer.resume(machine)?;
    let mut regions = BTreeMap::<_, Vec<_>>::new();
    for block in read.take().into_iter().filter(|&block| disk.block(block).is_some()) {
        regions.entry(Region::of(&explorer.setup.layout, block)).or_default().push(block);
    }
    Ok(regions)
}

/// Says whether fsck found anything.
fn examine(explorer: &mut Explorer, disk: &Disk, whole: &Tree) -> Result<bool, String> {
    explorer.tally.add(Tally::STATES, 1);
    let report = explorer.boot(disk).fsck()?;
    let findings: Vec<_> = match &report {
        Ok(report) => report.findings.iter().map(ToString::to_string).collect(),
        Err(refusal) => vec![refusal.clone()],
    };
    let named: Vec<_> = report.iter().flat_map(|r| &r.findings).flat_map(|f| &f.paths).collect();
    let machine = explorer.boot(disk);
    let client = match machine.start()? {
        Ok(client) => client,
        Err(refusal) => {
            ensure!(!findings.is_empty(), "fsck finds nothing, yet {refusal}");
            explorer.tally.add("starts refused for damage", 1);
            return Ok(true);
        }
    };
    let tree = machine.run(Tree::read(&client))?;
    tree.within(whole).map_err(|fault| format!("{fault}; fsck finds {findings:?}"))?;
    for (path, errno) in &tree.unreadable {
        ensure!(*errno == Errno::IO, "{path:?} gives {errno}");
        let ino = whole.find(path).expect("a path through directories that are unchanged");
        let names_it = |name: &&Vec<u8>| {
            **name == format!("inode {ino}").as_bytes()
                || whole.find(&Text(name.to_vec())) == Some(ino)
        };
        ensure!(named.iter().any(names_it), "{path:?} is unreadable, yet fsck finds {findings:?}");
    }
    explorer.tally.add("files unreadable for damage", tree.unreadable.len() as u64);

    // Going on with a damaged file system must not turn the damage into wrong bytes.
    let running = Running { client, tree: whole.clone(), machine };
    let workload = random(explorer, Profile::Syncs, &Text::default(), 30);
    let recording = explorer.record(&running, vec![workload], !findings.is_empty())?;
    let later = running.machine.run(async {
        let _ = (running.client.fs.checkpoint().await, running.client.fs.collect().await);
        Tree::read(&running.client).await
    })?;
    if later.unreadable.is_empty() {
        recording.judge(recording.end(), &later)?;
    }

    // Nor may deleting what is damaged cost any other file, or the next start.
    let (fs, root) = (&running.client.fs, User::Root.credentials());
    running.machine.run(async {
        for (path, _) in &later.unreadable {
            let _ = fs.unlink(&root, &path.0).await;
        }
        let _ = (fs.sync().await, fs.checkpoint().await);
        Ok(())
    })?;
    let machine = explorer.boot(&running.machine.device.disk().power_cut(|_| Fate::Lost));
    let client = machine.start()?.map_err(|fault| format!("after going on, {fault}"))?;
    let last = machine.run(Tree::read(&client))?;
    let spread = last.unreadable.iter().find(|lost| !later.unreadable.contains(lost));
    ensure!(spread.is_none() || fs.status().failure.is_some(), "the damage spreads to {spread:?}");
    Ok(!findings.is_empty())
}
