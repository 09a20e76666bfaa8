//! One simulated process: the real log writer, board and runtime client, with the session between
//! them left out so that every race can be chosen.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use fastrand::Rng;
use format::Ino;
use format::write_log::Lease;
use format::write_log::{Entry, MIN_CAPACITY};
use pmem::{Appended, LogSource, LogWriter};
use protocol::queue::Board;
use reactor::Event;
use runtime::{Grant, OpenFile};

use crate::client::Client;
use crate::pmem_model::store::{Log, Store};
use crate::tally::Tally;

pub struct Port {
    pub board: Board<AtomicU32>,
    pub log: Log,
    persistent: bool,
    gone: Cell<bool>,
    doorbell: Event,
}

impl runtime::Port for Port {
    fn board(&self) -> &Board<AtomicU32> {
        &self.board
    }

    fn log(&self) -> &dyn LogSource {
        &self.log
    }

    fn log_capacity(&self) -> usize {
        MIN_CAPACITY
    }

    fn log_id(&self) -> Option<u64> {
        self.persistent.then_some(self.log.id)
    }
}

pub struct Process {
    pub port: Rc<Port>,
    pub session: Rc<runtime::Client>,
    pub writer: LogWriter<Log>,
    /// The last lease on each file, with the length that it knows and whether it is exclusive.
    pub leases: BTreeMap<Ino, (Grant, bool)>,
    /// Its last few acknowledged writes.
    recent: Vec<Entry>,
}

impl Process {
    /// Attaches, with a task that publishes its log as lazily as `rng` decides.
    pub fn attach(client: &Client, store: Option<&Store>, rng: &mut Rng) -> Process {
        let log = store.cloned().unwrap_or_default().create_log(MIN_CAPACITY);
        let (persistent, (board, gone, doorbell)) = (store.is_some(), Default::default());
        let port = Rc::new(Port { board, log: log.clone(), persistent, gone, doorbell });
        let session = Rc::new(client.fs.attach(port.clone()));
        let (writer, (leases, recent)) = (LogWriter::new(log, persistent), Default::default());
        let process =
            Process { port: port.clone(), session: session.clone(), writer, leases, recent };

        let (reactor, mut rng) = (client.reactor.clone(), rng.fork());
        let laziness = [5, 300, 5000, 50_000][rng.usize(..4)];
        client.reactor.spawn(async move {
            loop {
                port.doorbell.until(|| port.gone.get() || session.backlog() > 0).await;
                reactor.sleep(Duration::from_micros(rng.u64(1..laziness))).await;
                if port.gone.get() {
                    return Rc::into_inner(session).expect("the process has gone").detach().await;
                }
                for _ in 0..rng.usize(1..30) {
                    if session.publish().await != Ok(true) {
                        break;
                    }
                }
            }
        });
        process
    }

    /// Exits or dies. The runtime notices a little later.
    pub fn leave(self) {
        self.port.gone.set(true);
        self.port.doorbell.notify();
    }

    /// Its lease on `file`, if that is still on the board.
    pub fn held(&self, file: Ino) -> Option<(Grant, bool)> {
        self.leases.get(&file).copied().filter(|(grant, _)| self.port.board.holds(grant.lease))
    }

    pub async fn lease(&mut self, file: &OpenFile, exclusive: bool) -> Option<Grant> {
        let grant = self.session.lease(file, exclusive).await.ok()??;
        self.leases.insert(file.ino(), (grant, exclusive));
        Some(grant)
    }

    /// Applies its log, and gives the last entry that was skipped.
    pub async fn barrier(&self) -> Result<Option<u64>, String> {
        self.session.barrier().await.map_err(|errno| format!("a barrier failed: {errno}"))
    }

    /// Appends an entry, waiting for credit and room, and says whether it counts. Gives `None` if
    /// the process dies on the way.
    pub async fn append(
        &mut self,
        (lease, offset): (Lease, u64),
        data: &[u8],
        tally: &mut Tally,
    ) -> Result<Option<bool>, String> {
        let lap = self.writer.head() / MIN_CAPACITY as u64;
        for _ in 0..3 {
            let Ok(appended) = self.writer.append(&self.port.board, lease, offset, data) else {
                return Ok(None);
            };
            self.port.doorbell.notify();
            tally.add("laps of a write log", self.writer.head() / MIN_CAPACITY as u64 - lap);
            match appended {
                Appended::Queued(entry) => {
                    tally.add("queued writes", 1);
                    self.supersede(entry, tally);
                    return Ok(Some(true));
                }
                Appended::Unsure(entry) => {
                    let applied = self.barrier().await? != Some(entry.position);
                    tally.add(
                        ["unsure writes skipped", "unsure writes applied"][usize::from(applied)],
                        1,
                    );
                    return Ok(Some(applied));
                }
                Appended::NoCredit => {
                    tally.add("waits for credit", 1);
                    self.barrier().await?;
                }
                Appended::Full => {
                    tally.add("waits for a full log", 1);
                    self.session.make_room().await.map_err(|errno| format!("no room: {errno}"))?;
                }
            }
        }
        Err("waiting gives a client neither credit nor room".into())
    }

    fn supersede(&mut self, new: Entry, tally: &mut Tally) {
        let end = |entry: &Entry| entry.offset + u64::from(entry.len);
        let applied = self.writer.applied(&self.port.board);
        self.recent.retain(|old| {
            let covered =
                old.lease == new.lease && new.offset <= old.offset && end(old) <= end(&new);
            if covered && old.position >= applied {
                tally.add("superseded writes", 1);
                self.writer.supersede(old.position);
            }
            !covered && old.position >= applied
        });
        self.recent.push(new);
    }
}
