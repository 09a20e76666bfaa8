//! A client process, which works until it is killed or a call fails.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use fastrand::Rng;
use libfs::Client;

use crate::blocks::{self, Blocks};
use crate::documents::Document;
use crate::ledger::{DOCUMENTS, Ledger, WRITERS};
use crate::queries;
use crate::way::{Checked, Fault, Posix, Way};

/// The exit status after a call has failed. Any other means that something is wrong.
pub const CALL_FAILED: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Native,
    Mount,
    Preloaded,
    Queries,
}

impl Role {
    /// The workers after the writers run queries.
    pub fn of(worker: usize) -> Role {
        [Role::Native, Role::Mount, Role::Preloaded]
            .repeat(WRITERS / 3)
            .get(worker)
            .copied()
            .unwrap_or(Role::Queries)
    }
}

#[derive(clap::Args)]
pub struct Args {
    number: usize,
    seed: u64,
    rate: u32,
    ledger: PathBuf,
    #[arg(long)]
    skip_fsync: bool,
}

pub fn run(args: &Args) -> ExitCode {
    let (ledger, rng) = (&Ledger::open(&args.ledger), &mut Rng::with_seed(args.seed));
    let client = || Client::connect_with_cache(libfs::default_socket(), 2 << 20);
    let mut work = || match Role::of(args.number) {
        Role::Native => write(args, ledger, &client()?, rng),
        Role::Mount | Role::Preloaded => {
            // Once there, a path cannot come to mean the directory under a mount that has gone.
            std::env::set_current_dir("mnt")?;
            std::fs::metadata("fixed")?;
            write(args, ledger, &Posix, rng)
        }
        Role::Queries => {
            let client = client()?;
            paced(args.rate.div_ceil(20), || {
                queries::check(&client, rng.u8(..queries::KINDS), rng)?;
                ledger.books().queries.count();
                Ok(())
            })
        }
    };
    let fault = work().expect_err("it never ends by itself");
    eprintln!("{fault:?}");
    ExitCode::from(if matches!(fault, Fault::Failed(_)) { CALL_FAILED } else { 1 })
}

/// Repeats `step` in bursts, at `rate` a second on average, or without a pause if that is 0.
fn paced(rate: u32, mut step: impl FnMut() -> Checked) -> Checked {
    let burst = rate.div_ceil(10).max(1);
    loop {
        let began = Instant::now();
        (0..burst).try_for_each(|_| step())?;
        let due = Duration::from_secs(burst.into()).checked_div(rate).unwrap_or_default();
        std::thread::sleep(due.saturating_sub(began.elapsed()));
    }
}

fn write<W: Way>(args: &Args, ledger: &Ledger, way: &W, rng: &mut Rng) -> Checked {
    let sync = |file: &W::File| -> io::Result<()> {
        if !args.skip_fsync {
            W::sync(file)?;
        }
        ledger.books().syncs.count();
        Ok(())
    };
    let writer = args.number;
    let open = |of| {
        way.open(&blocks::path(of), of == writer).map(|file| Blocks { ledger, writer: of, file })
    };
    let document = |number| Document { ledger, way, writer, number };

    // The last process with this number may have been killed in the middle of anything.
    let (mut own, promises) = (open(writer)?, ledger.blocks(writer));
    let is_unsynced = |&block: &usize| promises[block].tried.get() != promises[block].durable.get();
    let mut unsynced: Vec<_> = (0..own.count()).filter(is_unsynced).collect();
    unsynced.iter().try_for_each(|&block| own.adopt(block..block + 1))?;
    for document in (0..DOCUMENTS).map(document).filter(Document::is_in_doubt) {
        document.adopt()?;
        document.sync(sync)?;
    }

    paced(args.rate, || {
        // Now and then a run that is long enough to be streamed. Half go to a tenth of the file.
        let len = if rng.u8(..100) == 0 { 80 } else { rng.usize(1..=6) };
        let span = (own.count() - len) / if rng.bool() { 10 } else { 1 };
        let blocks = Some(rng.usize(..=span)).map(|first| first..first + len).unwrap();
        match rng.u8(..100) {
            choice @ 0..60 => {
                // Overwriting a block that was lost would hide that.
                if choice < 30 {
                    own.read(blocks.clone())?;
                }
                own.write(blocks.clone())?;
                unsynced.extend(blocks);
            }
            60..75 => drop(own.read(blocks)?),
            75..85 => {
                sync(&own.file)?;
                own.acknowledge(unsynced.drain(..));
            }
            85..88 => drop(open(rng.usize(..WRITERS))?.read(blocks)?),
            88 => own = open(writer)?,
            _ => {
                let document = document(rng.usize(..DOCUMENTS));
                document.adopt()?;
                document.change(rng)?;
                document.sync(sync)?;
            }
        }
        ledger.books().operations.count();
        Ok(())
    })
}
