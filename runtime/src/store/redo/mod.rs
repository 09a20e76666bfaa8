//! With persistent memory: the runtime's own log, which makes every change durable on return.
//!
//! The device then holds a snapshot, which each journal transaction advances, and this log holds
//! the changes since, in order. A queued write is durable in its client's log already, so only a
//! reference to it comes here. Nothing is staged.

mod fence;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::rc::Rc;

use format::Ino;
use format::redo::{self, Effect, Group, LOG_AT, Label, MARK_BLOCKS, Pair, ROWS};
use format::write_log::{Entry, Lease, parts};
use pmem::{LogStore, Persistent};

pub use fence::Fence;
#[cfg(feature = "planted-faults")]
pub use fence::SKIP_FENCE;

pub struct Redo {
    store: Rc<dyn LogStore>,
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
    rows: Vec<Option<Row>>,
    /// Rows of clients that have gone, to be cleared once the journal has their writes.
    retired: Vec<usize>,
    round: Round,
    /// The first fence that failed.
    error: Option<io::Error>,
}

/// A row in use.
#[derive(Clone, Copy)]
struct Row {
    /// Of its write log.
    id: u64,
    start: u64,
    /// The blocks of the entries from `start` on that have been dealt with, at most.
    blocks: u64,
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
    /// Starts an empty log in place of whatever `store` holds.
    pub fn create(store: Rc<dyn LogStore>, label: Label) -> io::Result<Redo> {
        let capacity = label.capacity as usize;
        store.clear()?;
        let memory = store.create_own(LOG_AT + capacity)?;
        memory.store(0, &label.encode());
        let mut redo = Redo {
            store,
            memory,
            instance: label.instance,
            capacity,
            start: 0,
            durable: 0,
            head: 0,
            group: vec![0; Group::LEN],
            awaited: false,
            rows: vec![None; ROWS],
            retired: Vec::new(),
            round: Round::default(),
            error: None,
        };
        redo.fence(Fence::Label);
        redo.seal().map(|()| redo)
    }

    /// Removes every log, once the drive's tree holds all that they did.
    pub fn clear(self) -> io::Result<()> {
        self.store.clear()
    }

    /// Removes the write log of a client that has gone without ever having a row.
    pub fn remove_unused_log(&self, id: u64) {
        self.store.remove_log(id);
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
        // Recovery finds a queued write without its reference.
        self.awaited |= !matches!(effect, Effect::Queued { .. });
        effect.encode(&mut self.group);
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
                self.fence(Fence::Change);
            }
        }
        self.error.take().map_or(Ok(()), Err)
    }

    fn fence(&mut self, purpose: Fence) {
        if purpose.is_skipped() {
            return;
        }
        match self.memory.fence() {
            Ok(()) => self.durable = self.head,
            Err(error) => self.error = Some(error),
        }
    }

    /// Sets a pair that is clear, once all that came before is durable.
    fn set_pair(&mut self, at: usize, pair: Pair, purpose: Fence) {
        let [first, second] = pair.encode();
        self.memory.store(at, &first);
        self.fence(purpose);
        self.memory.store(at + first.len(), &second);
    }

    fn clear_pair(&self, at: usize) {
        self.memory.store(at + Pair::LEN / 2, &[0; Pair::LEN / 2]);
    }

    /// Gives a row to a write log whose entries before `applied` do not count, if one is free, and
    /// chooses its salt. A free row has no leases, and the first makes it durable.
    pub fn add_row(&mut self, id: u64, capacity: usize, applied: u64) -> Option<(usize, u32)> {
        let row = self.rows.iter().position(Option::is_none)?;
        let salt =
            BuildHasherDefault::<DefaultHasher>::default().hash_one((self.instance, id)) as u32;
        self.rows[row] = Some(Row { id, start: applied, blocks: 0 });
        self.memory.store(redo::row_start_at(row), &redo::mark(applied));
        self.memory.store(redo::salt_at(row), Pair(salt.into(), 1).encode().as_flattened());
        self.set_pair(redo::row_at(row), Pair(id, capacity as u32), Fence::Row);
        Some((row, salt))
    }

    pub fn retire_row(&mut self, row: usize) {
        self.retired.push(row);
    }

    /// Records that entries under `lease` are writes to `ino`.
    pub fn begin_lease(&mut self, row: usize, lease: Lease, ino: Ino) {
        self.set_pair(
            redo::lease_at(row, lease.slot),
            Pair(ino.0, lease.number),
            Fence::LeasedFile,
        );
        self.fence(Fence::Lease);
    }

    /// Records that no more entries count under the lease in `slot`.
    pub fn end_lease(&mut self, row: usize, slot: u8) {
        self.fence(Fence::References);
        self.clear_pair(redo::lease_at(row, slot));
        self.fence(Fence::LeaseEnd);
    }

    /// Comes before a client gets back the credit for `entry`. It keeps the row's start so close
    /// behind that recovery can tell a client that has overdrawn from one that has not.
    pub fn count(&mut self, row: usize, entry: &Entry) {
        if self.row(row).blocks + entry.blocks() > MARK_BLOCKS {
            self.fence(Fence::Progress);
            self.advance(row, entry.position);
            self.row(row).blocks = 0;
        }
        self.row(row).blocks += entry.blocks();
    }

    fn row(&mut self, row: usize) -> &mut Row {
        self.rows[row].as_mut().expect("a row outlasts its client")
    }

    fn advance(&mut self, row: usize, position: u64) {
        if position > self.row(row).start {
            self.row(row).start = position;
            self.memory.store(redo::row_start_at(row), &redo::mark(position));
        }
    }

    /// Notes the journal's snapshot. `applied` says for each row how far its log has been applied.
    pub fn begin_round(&mut self, applied: impl Iterator<Item = (usize, u64)>) {
        self.round = Round {
            head: self.head,
            applied: applied.collect(),
            retired: std::mem::take(&mut self.retired),
        };
    }

    /// The snapshot is durable, so the logs up to it can be used again. Gives each row with the
    /// position up to which its client may do that.
    pub fn finish_round(&mut self) -> io::Result<Vec<(usize, u64)>> {
        let Round { head, applied, retired } = std::mem::take(&mut self.round);
        assert!((self.start..=self.head).contains(&head), "the log is released in order");
        applied.iter().for_each(|&(row, position)| self.advance(row, position));
        retired.iter().for_each(|&row| self.clear_pair(redo::row_at(row)));
        self.memory.store(redo::START_AT, &redo::mark(head));
        self.fence(Fence::Round);
        self.seal()?;

        self.start = head;
        retired
            .into_iter()
            .filter_map(|row| self.rows[row].take())
            .for_each(|row| self.store.remove_log(row.id));
        Ok(applied)
    }
}
