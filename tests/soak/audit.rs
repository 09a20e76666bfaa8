//! Filling the device, and checking all of it while no worker runs.

use libfs::Client;

use crate::blocks::{self, Blocks};
use crate::documents::{self, Document};
use crate::ledger::{DOCUMENTS, Ledger, WRITERS};
use crate::queries;
use crate::way::{Checked, Way};

const RUN: usize = 64;

fn in_runs(
    client: &Client,
    ledger: &Ledger,
    act: impl Fn(&Blocks<'_, libfs::File>, std::ops::Range<usize>) -> Checked,
) -> Checked {
    for writer in 0..WRITERS {
        let file = Blocks { ledger, writer, file: Way::open(client, &blocks::path(writer), true)? };
        for first in (0..file.count()).step_by(RUN) {
            act(&file, first..file.count().min(first + RUN))?;
        }
        file.file.sync_all()?;
        file.acknowledge(0..file.count());
    }
    Ok(())
}

/// Makes all but the contents of the large files, and gives the blocks that each must have for the
/// device to be `percent` full. The documents come on top of that.
pub fn lay_out(client: &Client, percent: u64) -> Checked<usize> {
    queries::prepare(client)?;
    for writer in 0..WRITERS {
        client.create_dir_all(documents::directory(writer))?;
        client.create(blocks::path(writer))?;
    }
    let space = client.statfs()?;
    let missing =
        (space.total_bytes * percent).div_ceil(100) - (space.total_bytes - space.free_bytes);
    Ok((missing as usize).div_ceil(WRITERS * format::BLOCK))
}

pub fn fill(client: &Client, ledger: &Ledger) -> Checked {
    in_runs(client, ledger, |file, blocks| Ok(file.write(blocks)?))
}

/// Checks every byte against the ledger. What is there has been recovered, and so is durable.
pub fn check(client: &Client, ledger: &Ledger) -> Checked {
    in_runs(client, ledger, |file, blocks| file.adopt(blocks))?;
    for (writer, number) in
        (0..WRITERS).flat_map(|writer| (0..DOCUMENTS).map(move |number| (writer, number)))
    {
        let document = Document { ledger, way: client, writer, number };
        document.adopt()?;
        document.acknowledge();
    }
    (0..queries::KINDS)
        .try_for_each(|kind| queries::check(client, kind, &mut fastrand::Rng::with_seed(0)))
}
