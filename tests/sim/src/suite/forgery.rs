//! What must not come out of the logs, one scenario at a time.

use std::time::Duration;

use format::redo::TAIL_BLOCKS;
use format::write_log::Lease;
use format::write_log::{Entry, HEADER_LEN, MIN_CAPACITY, data_crc};
use format::{BLOCK, BLOCK_BYTES, Open};
use pmem::Persistent;
use runtime::OpenFile;

use crate::explorer::{Explorer, Running};
use crate::logs::Process;
use crate::logs::explore::{self, Media};
use crate::op::{Data, User};
use crate::tally::Tally;
use crate::tree::{Seen, Tree};

/// A process with an exclusive lease on a new file.
struct Writer {
    process: Process,
    file: OpenFile,
    lease: Lease,
}

impl Writer {
    async fn new(explorer: &mut Explorer, running: &Running, path: &str) -> Result<Writer, String> {
        let Running { client, machine, .. } = running;
        let mut process = Process::attach(client, machine.logs.as_ref(), &mut explorer.rng);
        let how = Open { write: true, create: true, mode: 0o666, ..Open::default() };
        let file = client.fs.open(&User::Root.credentials(), path.as_bytes(), how).await;
        let file = file.map_err(|errno| format!("open failed: {errno}"))?;
        client.reactor.sleep(Duration::from_millis(3)).await;
        let lease = process.lease(&file, true).await.ok_or("no lease on a new file")?.lease;
        Ok(Writer { process, file, lease })
    }

    async fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), String> {
        let queued = self.process.append((self.lease, offset), data, &mut Tally::default()).await?;
        ensure!(queued == Some(true), "a write under a lease is not queued");
        Ok(())
    }

    async fn release(&self) -> Result<(), String> {
        self.process.session.release(&self.file).await.map_err(|errno| errno.to_string())
    }

    /// The bytes of an entry, with a checksum that is right if `salt` is.
    fn entry(&self, position: u64, offset: u64, data: &[u8], salt: u32) -> Vec<u8> {
        let (lease, len, data_crc) = (self.lease, data.len() as u32, data_crc(data, salt));
        [&Entry { position, lease, offset, len, data_crc }.encode(), data].concat()
    }

    /// Puts an entry into the log behind the writer's back.
    fn plant(&self, position: u64, offset: u64, data: &[u8]) {
        let port = &self.process.port;
        port.log.store(position as usize, &self.entry(position, offset, data, port.board.salt()));
    }

    fn fence(&self) -> Result<(), String> {
        self.process.port.log.fence().map_err(|error| error.to_string())
    }
}

pub fn run(explorer: &mut Explorer, index: u64) -> Result<(), String> {
    // No journal round comes unasked.
    explorer.setup.journal_interval = Duration::from_secs(30);
    let running = explore::fresh(explorer, index % 6 != 5)?;
    match index % 6 {
        0 => rewritten_entries(explorer, &running),
        1 => overdraft(explorer, &running),
        2 => data_that_poses_as_an_entry(explorer, &running, false),
        3 => data_that_poses_as_an_entry(explorer, &running, true),
        4 => short_lived_file(explorer, &running),
        _ => half_published_log(explorer, &running),
    }
}

/// Crashes now, and asks `sound` about the file at each of `paths`.
fn after_a_crash<const N: usize>(
    explorer: &mut Explorer,
    running: &Running,
    paths: [&str; N],
    sound: impl Fn([&Seen; N]) -> bool,
) -> Result<(), String> {
    let judge = |tree: &Tree| {
        let files = paths.map(|path| &tree.nodes[&tree.find(&path.into()).expect("it was made")]);
        ensure!(sound(files), "{paths:?} come back as {:?}", files.map(|file| file.stat.size));
        Ok(())
    };
    let crashed = Media::of(&running.machine).crash(explorer);
    explore::verify(explorer, &crashed, &judge, false).map(drop)
}

fn holds(file: &Seen, bytes: &[u8]) -> bool {
    file.stat.size.len == bytes.len() as u64 && file.blocks[&0].starts_with(bytes)
}

/// A client that has lost its lease changes entries that were applied under it.
fn rewritten_entries(explorer: &mut Explorer, running: &Running) -> Result<(), String> {
    running.machine.run(async {
        let mut writer = Writer::new(explorer, running, "/file").await?;
        writer.write(0, b"first").await?;
        writer.release().await?;
        writer.plant(0, 0, b"other");
        writer.fence()?;
        let mut writer = Writer::new(explorer, running, "/moved").await?;
        writer.write(0, b"first").await?;
        writer.release().await?;
        writer.plant(0, 1 << 20, b"first");
        writer.fence()
    })?;
    after_a_crash(explorer, running, ["/file", "/moved"], |[file, moved]| {
        file.blocks.is_empty() && holds(moved, b"first")
    })
}

/// A client logs more than the device holds, and counts on recovery to take it at others' cost.
fn overdraft(explorer: &mut Explorer, running: &Running) -> Result<(), String> {
    running.machine.run(async {
        let greedy = Writer::new(explorer, running, "/greedy").await?;
        let mut honest = Writer::new(explorer, running, "/honest").await?;
        for nth in 0..MIN_CAPACITY as u64 / 128 {
            greedy.plant(nth * 128, (nth + 1) * BLOCK_BYTES - 1, b"x");
        }
        greedy.fence()?;
        honest.write(0, &[7; BLOCK]).await
    })?;
    after_a_crash(explorer, running, ["/greedy", "/honest"], |[greedy, honest]| {
        greedy.blocks.len() as u64 == TAIL_BLOCKS && holds(honest, &[7; BLOCK])
    })
}

/// An honest client writes data that somebody has shaped as the entry that will be looked for in
/// that place one lap later. Knowing the salt is all that it takes, and all that they lack.
fn data_that_poses_as_an_entry(
    explorer: &mut Explorer,
    running: &Running,
    salted: bool,
) -> Result<(), String> {
    const FAR: u64 = 1 << 20;
    running.machine.run(async {
        let mut writer = Writer::new(explorer, running, "/file").await?;
        let target = (MIN_CAPACITY + HEADER_LEN) as u64;
        let salt = if salted { writer.process.port.board.salt() } else { 0 };
        let bait = writer.entry(target, FAR, b"injected", salt);
        writer.write(0, &bait).await?;
        while writer.process.writer.head() < target {
            let left = (target - writer.process.writer.head()) as usize - HEADER_LEN;
            writer.write(0, &vec![1; left.min(64 << 10)]).await?;
        }
        Ok(())
    })?;
    after_a_crash(explorer, running, ["/file"], |[file]| (file.stat.size.len > FAR) == salted)
}

/// Of two files made between two journal rounds, the one that is deleted again leaves no trace.
fn short_lived_file(explorer: &mut Explorer, running: &Running) -> Result<(), String> {
    let files = ["/the-file-that-stays", "/the-file-that-goes"]
        .map(|path| (path, Data { len: 3 * BLOCK + 100, seed: explorer.rng.u64(..) }.bytes()));
    let (fs, failed) = (&running.client.fs, |errno: runtime::Errno| errno.to_string());
    running.machine.run(async {
        for (path, data) in &files {
            let mut writer = Writer::new(explorer, running, path).await?;
            writer.write(0, data).await?;
            writer.release().await?;
            writer.file.sync().await.map_err(failed)?;
        }
        fs.unlink(&User::Root.credentials(), files[1].0.as_bytes()).await.map_err(failed)
    })?;
    let crashed = Media::of(&running.machine).crash(explorer);
    let recovered = explore::verify(explorer, &crashed, &|_| Ok(()), false)?;
    running.machine.run(async { fs.checkpoint().await.map_err(failed) })?;

    for machine in [&running.machine, &recovered.machine] {
        let disk = machine.device.disk().power_cut(|_| bdev::sim::Fate::Kept);
        let is_there = |trace: &[u8]| {
            let mut blocks =
                (0..explorer.setup.layout.main.end().0).filter_map(|at| disk.block(at));
            blocks.any(|block| block.windows(trace.len()).any(|window| window == trace))
        };
        let found = files.each_ref().map(|(path, data)| {
            [&path.as_bytes()[1..], &data[..32], &data[3 * BLOCK..][..32]].map(is_there)
        });
        ensure!(found == [[true; 3], [false; 3]], "of the two files the device has {found:?}");
    }
    Ok(())
}

/// Without persistent memory, the journal takes a block whose first write has been superseded by
/// one that is still queued, and whose second has been applied.
fn half_published_log(explorer: &mut Explorer, running: &Running) -> Result<(), String> {
    running.machine.run(async {
        let mut writer = Writer::new(explorer, running, "/file").await?;
        // No doorbell rings, so the third entry stays where it is.
        let Process { writer: log, port, session, .. } = &mut writer.process;
        for (offset, data) in [(0, b"one"), (3, b"two"), (0, b"new")] {
            let _ = log.append(&port.board, writer.lease, offset, data);
        }
        log.supersede(0);
        for _ in 0..2 {
            ensure!(session.publish().await == Ok(true), "an entry is not published");
        }
        running.client.reactor.sleep(Duration::from_secs(40)).await;
        Ok(())
    })?;
    after_a_crash(explorer, running, ["/file"], |[file]| holds(file, b"onetwo"))
}
