//! Processes that take turns at one workload. They share its files, so leases pass among them with
//! writes still queued, and yet one model says what each call must give.

use std::time::Duration;

use fastrand::Rng;
use format::MAX_FILE_SIZE;
use format::write_log::{LEASES, Lease};
use futures_lite::future;
use pmem::Persistent;
use runtime::{Errno, OpenFile};

use super::Process;
use crate::client::{Client, Slots};
use crate::op::{FileOp, Op, Reply};
use crate::pmem_model::Store;
use crate::tally::Tally;

/// Longer than a file stays without leases after a conflict.
const CALM: Duration = Duration::from_millis(3);

pub struct Crew {
    client: Client,
    store: Option<Store>,
    rng: Rng,
    /// The first has the turn.
    processes: Vec<Process>,
    /// One operation in this many brings each kind of trouble.
    calm: u32,
    pub tally: Tally,
}

impl Crew {
    pub fn new(client: Client, store: Option<Store>, mut rng: Rng, calm: u32) -> Crew {
        let processes = (0..rng.usize(2..4))
            .map(|_| Process::attach(&client, store.as_ref(), &mut rng))
            .collect();
        Crew { client, store, rng, processes, calm, tally: Tally::default() }
    }

    fn trouble(&mut self) -> bool {
        self.rng.u32(..self.calm) == 0
    }

    /// The outer error is a violation.
    pub async fn run(
        &mut self,
        slots: &mut Slots,
        op: &Op,
    ) -> Result<Result<Reply, Errno>, String> {
        self.client.progress.update(|calls| calls + 1);
        self.stir(slots).await?;
        let answer = self.perform(slots, op).await?;
        for process in &self.processes {
            ensure!(process.session.violation().is_none(), "an honest client is given up on");
            ensure!(!process.port.board.in_trouble(), "a queued write fails after it has returned");
        }
        Ok(answer)
    }

    async fn perform(
        &mut self,
        slots: &mut Slots,
        op: &Op,
    ) -> Result<Result<Reply, Errno>, String> {
        let (Op::File(slot, _) | Op::Open(slot, ..) | Op::Close(slot)) = op else {
            return self.call(slots, op).await;
        };
        let Some(file) = &slots[*slot] else { return self.call(slots, op).await };
        match op {
            Op::File(_, FileOp::Write(offset, data)) if data.len > 0 => {
                let ino = file.ino();
                let held = |crew: &Crew| -> Vec<_> {
                    let each = crew.processes.iter().map(|process| process.held(ino));
                    each.enumerate()
                        .filter(|(nth, held)| held.is_some_and(|held| *nth > 0 || !held.1))
                        .collect()
                };
                let before = held(self);
                let answer = match self.queue(file, *offset, &data.bytes()).await? {
                    Some(end) => Ok(Reply::Offset(end)),
                    None => self.call(slots, op).await?,
                };
                let stale = held(self).iter().any(|lease| before.contains(lease));
                ensure!(answer.is_err() || !stale, "a lease outlasts a write by somebody else");
                return Ok(answer);
            }
            Op::File(_, FileOp::Stat) => {
                file.catch_up().await.map_err(|errno| errno.to_string())?
            }
            Op::File(..) => {}
            _ => {
                for process in &self.processes {
                    process.session.release(file).await.map_err(|errno| errno.to_string())?;
                }
            }
        }
        self.call(slots, op).await
    }

    /// A blocking command.
    async fn call(&mut self, slots: &mut Slots, op: &Op) -> Result<Result<Reply, Errno>, String> {
        if op.changes() {
            self.processes[0].barrier().await?;
        }
        Ok(self.client.run(slots, op).await)
    }

    /// Tries to make a write through the log, and gives the offset after it.
    async fn queue(
        &mut self,
        file: &OpenFile,
        offset: Option<u64>,
        data: &[u8],
    ) -> Result<Option<u64>, String> {
        // The lease may have come through another descriptor, and this one may not write.
        if file.write(Some(0), &[]).await.is_err() {
            return Ok(None);
        }
        let (blocks, raced, dies) =
            (self.trouble(), self.trouble(), self.trouble() && self.rng.bool());
        let [process, rival, ..] = &mut self.processes[..] else { unreachable!("a crew has two") };
        let (reactor, rng) = (&self.client.reactor, &mut self.rng);
        let mut grant = process.held(file.ino()).filter(|held| held.1).map(|held| held.0);
        if grant.is_none() && !blocks {
            if rng.u8(..4) > 0 {
                reactor.sleep(CALM).await;
            }
            grant = process.lease(file, true).await;
        }
        let Some(grant) = grant.filter(|_| !blocks) else { return Ok(None) };
        let offset = offset.unwrap_or(grant.len);
        let end = offset + data.len() as u64;
        if end > MAX_FILE_SIZE {
            return Ok(None);
        }

        // The process has looked at its lease. Anything can happen before it appends.
        process.port.log.calls_left.set(dies.then(|| rng.u8(..4)));
        let (pause, exclusive) = (Duration::from_micros(rng.u64(..100) * rng.u64(..2)), rng.bool());
        let revoke = async {
            if raced {
                rival.lease(file, exclusive).await;
            }
        };
        let append = async {
            if raced && !pause.is_zero() {
                reactor.sleep(pause).await;
            }
            process.append((grant.lease, offset), data, &mut self.tally).await
        };
        match future::zip(revoke, append).await.1? {
            Some(true) => {
                process.leases.entry(file.ino()).and_modify(|held| held.0.len = grant.len.max(end));
                return Ok(Some(end));
            }
            Some(false) => {}
            None => self.replace("deaths in mid-append"),
        }
        Ok(None)
    }

    /// Puts a new process in the place of the one that has the turn.
    fn replace(&mut self, event: &str) {
        let new = Process::attach(&self.client, self.store.as_ref(), &mut self.rng);
        std::mem::replace(&mut self.processes[0], new).leave();
        self.tally.add(event, 1);
    }

    /// Does things that must make no difference to any file.
    async fn stir(&mut self, slots: &Slots) -> Result<(), String> {
        if self.trouble() {
            self.processes.rotate_left(1);
        }
        let files: Vec<_> = slots.iter().flatten().collect();
        let Some(file) = self.rng.choice(files).filter(|_| self.trouble()) else { return Ok(()) };
        match self.rng.u8(..8) {
            0 => self.replace("exits"),
            1 => self.displace(file).await,
            2 => self.garble().await?,
            3 => drop(self.processes[1].lease(file, self.rng.bool()).await),
            _ => self.forge(file).await?,
        }
        Ok(())
    }

    /// Takes so many leases on one file that every other has to give up its slot.
    async fn displace(&mut self, file: &OpenFile) {
        let process = &mut self.processes[0];
        let others = |process: &Process| {
            let others = process.leases.keys().filter(|&&ino| ino != file.ino());
            others.filter(|&&ino| process.held(ino).is_some_and(|held| held.1)).count() as u64
        };
        let before = others(process);
        for _ in 0..LEASES {
            process.lease(file, false).await;
        }
        self.tally.add("displaced leases", before - others(process));
    }

    /// Appends a sound entry under a lease that has ended, is shared, or was never granted.
    async fn forge(&mut self, file: &OpenFile) -> Result<(), String> {
        let (process, kind) = (&mut self.processes[0], self.rng.u8(..3));
        let Some(Lease { slot, mut number }) =
            process.lease(file, kind > 0).await.map(|grant| grant.lease)
        else {
            return Ok(());
        };
        match kind {
            // Without a salt the checksum would be wrong, and the process dropped for that.
            0 if self.store.is_some() && process.port.board.salt() == 0 => return Ok(()),
            0 => {}
            1 => number ^= 1 << 30,
            _ => process.session.release(file).await.map_err(|errno| errno.to_string())?,
        }
        let (lease, offset) = (Lease { slot, number }, self.rng.u64(..5000));
        let _ = process.writer.append(&process.port.board, lease, offset, b"forged\0");
        self.tally.add("forged entries", 1);
        Ok(())
    }

    /// Publishes bytes that are no entry.
    async fn garble(&mut self) -> Result<(), String> {
        let process = &self.processes[0];
        process.session.make_room().await.map_err(|errno| format!("no room: {errno}"))?;
        let (mut junk, head, log) = ([0; 64], process.writer.head(), &process.port.log);
        self.rng.fill(&mut junk);
        log.store(head as usize % log.capacity(), &junk);
        process
            .port
            .board
            .publish(head as u32 + self.rng.u32(1..5000), Lease { slot: 0, number: 1 });
        process.barrier().await?;
        ensure!(process.session.violation().is_some(), "junk in a log goes unnoticed");
        self.replace("garbled logs");
        Ok(())
    }
}
