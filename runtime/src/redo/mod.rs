//! With persistent memory: the runtime's own log, which makes every change durable on return.
//!
//! The device then holds a snapshot, which each journal transaction advances, and this log holds
//! the changes since, in order. A queued write is durable in its client's log already, so only a
//! reference to it comes here. Nothing is staged.

pub mod found;
pub mod replay;

use std::io;
use std::rc::Rc;

use format::queue::{LEASES, Lease};
use format::redo::{self, Effect, Group, LOG_AT, Label, Pair, ROWS};
use format::write_log::{CREDIT_BLOCKS, Entry, parts};
use format::{Ino, Time};
use pmem::{LogStore, Persistent};

use crate::sharing::Sharing;

/// The most blocks by which the entries that the runtime's log does not refer to can grow files.
const MAX_UNREFERENCED: u64 = 2 * CREDIT_BLOCKS;

pub struct Redo {
    pub store: Rc<dyn LogStore>,
    memory: Rc<dyn Persistent>,
    instance: u64,
    capacity: usize,
    /// The journal has everything before this.
    start: u64,
    /// The log is durable up to here.
    durable: u64,
    head: u64,
    /// The group of the running operation.
    group: Vec<u8>,
    /// Whether somebody will be told that the running operation is done.
    awaited: bool,
    /// The blocks of the queued writes whose references are not durable yet.
    unfenced_blocks: u64,
    /// For each row in use, the id of its write log.
    rows: Vec<Option<u64>>,
    /// Rows of clients that have gone, to be cleared once the journal has their writes.
    retired: Vec<usize>,
    round: Round,
    /// The first fence that failed.
    error: Option<io::Error>,
}

/// What the journal's round in progress lets go.
#[derive(Default)]
struct Round {
    head: u64,
    /// Rows, each with how far its write log had been applied.
    applied: Vec<(usize, u64)>,
    retired: Vec<usize>,
}

impl Redo {
    /// Starts an empty log of `capacity` bytes, in place of whatever `store` holds.
    pub fn create(store: Rc<dyn LogStore>, label: Label, capacity: usize) -> io::Result<Redo> {
        store.clear()?;
        let memory = store.create_own(LOG_AT + capacity)?;
        memory.store(0, &label.encode());
        memory.fence()?;
        let (start, durable, head, awaited, retired, round, error) = Default::default();
        let (instance, group, rows) = (label.instance, vec![0; Group::LEN], vec![None; ROWS]);
        Ok(Redo {
            store,
            memory,
            instance,
            capacity,
            start,
            durable,
            head,
            group,
            awaited,
            unfenced_blocks: 0,
            rows,
            retired,
            round,
            error,
        })
    }

    pub fn head(&self) -> u64 {
        self.head
    }

    pub fn has_room(&self, bytes: u64) -> bool {
        self.head + bytes <= self.start + self.capacity as u64
    }

    pub fn is_half_full(&self) -> bool {
        !self.has_room(self.capacity as u64 / 2)
    }

    /// Adds an effect to the running operation's group.
    pub fn note(&mut self, effect: Effect<'_>) {
        self.awaited = true;
        effect.encode(&mut self.group);
    }

    /// Adds a reference to a queued write. Nobody waits for that, since recovery finds the entry
    /// anyway; but it trusts only [`MAX_UNREFERENCED`] blocks of a log that far.
    pub fn note_queued(&mut self, ino: Ino, row: usize, entry: &Entry, now: Time) {
        let &Entry { position, offset, len, .. } = entry;
        Effect::Queued { ino, offset, len, row: row as u16, position, now }.encode(&mut self.group);
        self.unfenced_blocks += entry.blocks();
        self.awaited |= self.unfenced_blocks >= CREDIT_BLOCKS / 2;
    }

    /// Adds data to the [`Effect::Write`] just noted.
    pub fn note_data(&mut self, data: &[u8]) {
        self.group.extend_from_slice(data);
    }

    /// Ends an operation: logs its group, and makes that durable if anybody waits for it.
    pub fn seal(&mut self) -> io::Result<()> {
        if self.group.len() > Group::LEN {
            let group = Group {
                position: self.head,
                durable: self.durable,
                len: (self.group.len() - Group::LEN) as u32,
            };
            assert!(
                self.has_room(group.end() - self.head),
                "every change is admitted against room in the log"
            );
            group.seal(self.instance, &mut self.group);
            self.group.resize((group.end() - self.head) as usize, 0);
            for (offset, bytes) in parts(self.capacity, self.head, self.group.len()) {
                self.memory.store(LOG_AT + offset, &self.group[bytes]);
            }
            self.group.truncate(Group::LEN);
            self.head = group.end();
            if std::mem::take(&mut self.awaited) {
                self.fence();
            }
        }
        self.error.take().map_or(Ok(()), Err)
    }

    fn fence(&mut self) {
        match self.memory.fence() {
            Ok(()) => (self.durable, self.unfenced_blocks) = (self.head, 0),
            Err(error) => self.error = Some(error),
        }
    }

    /// Sets or clears a pair, after all that came before and before all that comes after.
    fn set_pair(&mut self, at: usize, pair: Option<Pair>) {
        let [first, second] = pair.map(Pair::encode).unwrap_or_default();
        if pair.is_some() {
            self.memory.store(at, &first);
        }
        self.fence();
        self.memory.store(at + first.len(), &second);
        self.fence();
    }

    /// Gives a row to a write log whose entries before `applied` do not count, if one is free.
    pub fn add_row(&mut self, id: u64, capacity: usize, applied: u64) -> Option<usize> {
        let row = self.rows.iter().position(Option::is_none)?;
        self.rows[row] = Some(id);
        self.memory.store(redo::row_start_at(row), &redo::mark(applied));
        self.memory.store(redo::lease_at(row, 0), &[0; LEASES * Pair::LEN]);
        self.set_pair(redo::row_at(row), Some(Pair(id, capacity as u32)));
        Some(row)
    }

    pub fn retire_row(&mut self, row: usize) {
        self.retired.push(row);
    }

    /// Records that entries under `lease` are writes to `ino`, or no longer to anything.
    pub fn set_lease(&mut self, row: usize, lease: Lease, ino: Option<Ino>) {
        self.set_pair(redo::lease_at(row, lease.slot), ino.map(|ino| Pair(ino.0, lease.number)));
    }

    /// The journal takes its snapshot. Recovery finds where each write log goes on from the
    /// references, so those that the snapshot covers have to be durable before it is.
    pub fn begin_round(&mut self, sharing: &Sharing) -> io::Result<()> {
        self.fence();
        let applied = sharing
            .clients
            .iter()
            .filter_map(|(_, client)| Some((client.row?, client.log.applied)));
        self.round = Round {
            head: self.head,
            applied: applied.collect(),
            retired: std::mem::take(&mut self.retired),
        };
        self.seal()
    }

    /// The snapshot is durable, so the logs up to it can be used again.
    pub fn finish_round(&mut self, sharing: &mut Sharing) -> io::Result<()> {
        let Round { head, applied, retired } = std::mem::take(&mut self.round);
        for &(row, position) in &applied {
            self.memory.store(redo::row_start_at(row), &redo::mark(position));
        }
        self.fence();
        self.memory.store(redo::START_AT, &redo::mark(head));
        self.fence();
        retired.iter().for_each(|&row| self.set_pair(redo::row_at(row), None));
        self.seal()?;

        self.start = head;
        retired
            .into_iter()
            .filter_map(|row| self.rows[row].take())
            .for_each(|id| self.store.remove_log(id));
        for (_, client) in &mut sharing.clients {
            if let Some(&(_, position)) = applied.iter().find(|(row, _)| Some(*row) == client.row) {
                client.release(position);
            }
        }
        Ok(())
    }
}
