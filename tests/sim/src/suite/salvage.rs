//! Damaged and unreadable blocks under a read-only start: it starts, writes nothing, gives no wrong
//! byte, and its scrub finds whatever cannot be read.

use bdev::sim::{Disk, Request};
use format::{BLOCK, Ino, Superblock};
use protocol::scrub::Damage;
use runtime::Errno;

use super::damage::{blocks_in_use, build};
use crate::client::Client;
use crate::explorer::Explorer;
use crate::op::{Text, User};
use crate::region::Region;
use crate::tally::Tally;
use crate::tree::{Seen, Tree};

const CASES_PER_REGION: usize = 6;

pub fn run(explorer: &mut Explorer) -> Result<(), String> {
    let (disk, whole) = build(explorer)?;
    let found = examine(explorer, &disk, Vec::new())?;
    whole.within(&found).map_err(|fault| format!("with no damage, {fault}"))?;

    let mut regions = blocks_in_use(explorer, &disk)?;
    let superblock =
        Superblock::decode(disk.block(0).expect("it is formatted")).expect("and sound");
    // Without the root page or both superblocks there is nothing to start from.
    let vital = [0, superblock.layout.metadata.start.0 + u64::from(superblock.root.page)];
    regions.values_mut().for_each(|blocks| blocks.retain(|block| !vital.contains(block)));
    regions.retain(|_, blocks| !blocks.is_empty());
    for (&region, blocks) in &regions {
        for _ in 0..CASES_PER_REGION {
            // A lost space map has to be rebuilt from whatever else is left.
            let map = regions.get(&Region::SpaceMap).filter(|_| explorer.rng.bool());
            let mut bad = vec![blocks[explorer.rng.usize(..blocks.len())]];
            bad.extend(map.into_iter().flatten());
            let (mut damaged, unreadable) = (disk.clone(), explorer.rng.bool());
            if !unreadable {
                bad.iter()
                    .for_each(|&block| damaged.flip_bit(block, explorer.rng.usize(..160 * 8)));
            }
            let case = format!("blocks {bad:?} ({region:?}, unreadable: {unreadable})");
            bad.retain(|_| unreadable);
            let judged = examine(explorer, &damaged, bad).and_then(|tree| match region {
                Region::Staging | Region::Journal => is_earlier(explorer, &tree, &whole),
                _ => tree.within(&whole),
            });
            judged.map_err(|fault| format!("{case}: {fault}"))?;
        }
    }
    Ok(())
}

fn examine(explorer: &mut Explorer, disk: &Disk, unreadable: Vec<u64>) -> Result<Tree, String> {
    explorer.tally.add(Tally::STATES, 1);
    let boot = |explorer: &mut Explorer, read_only: bool| {
        let (machine, unreadable) = (explorer.boot(disk), unreadable.clone());
        machine.device.fail_when(move |request| match request {
            Request::Read(blocks) => unreadable.iter().any(|block| blocks.contains(block)),
            _ if read_only => panic!("a read-only file system asks for {request:?}"),
            _ => false,
        });
        machine
    };
    let refused = boot(explorer, false).start()?.is_err();
    explorer.tally.add("devices that start only read-only", refused.into());

    let machine = boot(explorer, true);
    let client = machine.start_read_only()??;
    machine.run(async {
        let (tree, damage) = (Tree::read(&client).await?, scrub(&client).await?);
        let is_named = |ino: Ino| {
            damage.iter().any(|damage| match damage {
                Damage::Data(found, ..) => *found == ino,
                _ => true,
            })
        };
        let root = User::Root.credentials();
        for (path, errno) in &tree.unreadable {
            ensure!(*errno == Errno::IO, "{path:?} gives {errno}");
            let ino = client.fs.stat(&root, &path.0, false).await.map_or(Ino(0), |stat| stat.ino);
            ensure!(is_named(ino), "{path:?} is unreadable, yet a scrub finds {damage:?}");
        }
        explorer.tally.add("files unreadable for damage", tree.unreadable.len() as u64);
        let made = client.fs.mkdir(&root, b"/new", 0o755).await;
        ensure!(matches!(made, Err(Errno::ROFS | Errno::IO)), "mkdir gives {made:?}");
        client.fs.stop().await.map(|()| tree).map_err(|errno| format!("stop gives {errno}"))
    })
}

async fn scrub(client: &Client) -> Result<Vec<Damage>, String> {
    let (mut damage, mut next) = (Vec::new(), Some(Vec::new()));
    while let Some(from) = next {
        let step = client.fs.scrub(&from).await.map_err(|errno| format!("scrub gives {errno}"))?;
        damage.extend(step.damage);
        next = step.next;
    }
    Ok(damage)
}

/// The backlog only makes files in the root and appends to them, so each may be missing or shorter.
fn is_earlier(explorer: &mut Explorer, tree: &Tree, whole: &Tree) -> Result<(), String> {
    let late = |nth| whole.find(&Text(format!("/late{nth}").into_bytes()));
    let late: Vec<_> = (0..4).filter_map(late).collect();
    let bytes = |seen: &Seen| {
        let at = |offset: u64| {
            seen.blocks
                .get(&(offset / BLOCK as u64))
                .map_or(0, |block| block[offset as usize % BLOCK])
        };
        (0..seen.stat.size.len).map(at).collect::<Vec<_>>()
    };
    let mut rest = tree.clone();
    for ino in &late {
        let Some(seen) = rest.nodes.remove(ino) else { continue };
        ensure!(bytes(&whole.nodes[ino]).starts_with(&bytes(&seen)), "inode {ino} has wrong bytes");
    }
    rest.nodes.remove(&Ino::ROOT.0);
    let kept = rest.nodes.len() + 1 + late.len() + tree.unreadable.len();
    ensure!(kept >= whole.nodes.len(), "files from before the backlog are gone");
    explorer.tally.add("backlogs cut short", whole.within(tree).is_err().into());
    rest.within(whole)
}
