//! A file system grown three times, with every crash at every flush on the way.

use std::cell::RefCell;
use std::rc::Rc;

use bdev::sim::{Disk, Fate, Sector};

use super::crashes::{random, settle};
use crate::crash::Crash;
use crate::explorer::Explorer;
use crate::op::Text;
use crate::tree::Tree;
use crate::workload::Profile;

pub fn run(explorer: &mut Explorer) -> Result<(), String> {
    let sector = if explorer.rng.bool() { Sector::Small } else { Sector::Large };
    let machine = explorer.boot(&Disk::blank(1 << 30, sector));
    machine.mkfs()??;
    let mut disk = machine.device.disk().power_cut(|_| Fate::Lost);
    for round in 0.. {
        let mut running = explorer.start(&disk)?;
        let profile = Profile::ALL[explorer.rng.usize(..4)];
        let workload = random(explorer, profile, &Text::default(), profile.moves() / 3);
        let recording = explorer.record(&running, vec![workload], false)?;
        settle(&mut running, &recording)?;
        let (tree, capacity) = (running.tree.clone(), running.client.fs.capacity().total_bytes);
        disk = explorer.stop(running)?;
        if round == 3 {
            break;
        }

        let old = explorer.setup.layout;
        let bytes = old.end().offset() / 100 * [125, 160, 250][explorer.rng.usize(..3)];
        let (machine, boundaries) = (explorer.boot(&disk), Rc::new(RefCell::new(Vec::new())));
        let log = boundaries.clone();
        machine.device.before_each_flush(move |disk| log.borrow_mut().push(disk.clone()));
        let layout = machine.grow(bytes)??;
        explorer.tally.add("metadata regions moved", (layout.metadata != old.metadata).into());
        explorer.tally.add("metadata regions kept", (layout.metadata == old.metadata).into());

        let same = |found: &Tree| found.within(&tree).and(tree.within(found));
        for (nth, at_risk) in boundaries.take().iter().enumerate() {
            for crash in Crash::several(at_risk, 8, &mut explorer.rng) {
                let found = explorer.verify(&crash.of(at_risk), &same, false);
                let found =
                    found.map_err(|fault| format!("{crash:?} at boundary {nth}: {fault}"))?;
                let grown = found.client.fs.capacity().total_bytes > capacity;
                explorer.tally.add(
                    if grown {
                        "crashes that leave the new size"
                    } else {
                        "crashes that leave the old size"
                    },
                    1,
                );
            }
        }
        explorer.setup.layout = layout;
        disk = machine.device.disk().power_cut(|_| Fate::Lost);
        let after = explorer.verify(&disk, &same, false)?.client.fs.capacity().total_bytes;
        ensure!(after > capacity, "a power cut undoes the growth");
    }
    Ok(())
}
