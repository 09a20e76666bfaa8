//! Reading the persistent logs that a crash left.

use std::io;
use std::rc::Rc;

use format::queue::LEASES;
use format::redo::{self, Group, LOG_AT, Label, Pair, ROWS};
use format::write_log::{Entry, HEADER_LEN, MAX_CAPACITY, MIN_CAPACITY};
use format::{Ino, checksum};
use pmem::{LogSource, LogStore};

use crate::StartError;

/// The runtime's own file, as it was left.
pub struct Found {
    instance: u64,
    /// The log, unrolled from its start.
    log: Vec<u8>,
    pub start: u64,
    pub rows: Vec<Option<Row>>,
}

/// One client's write log.
pub struct Row {
    source: Rc<dyn LogSource>,
    pub capacity: usize,
    /// The first entry that the runtime's log does not refer to.
    pub next: u64,
    /// By slot: the inode and the number.
    leases: Vec<Option<Pair>>,
}

/// The label of the runtime's own file in `store`, if there is such a file and it has one.
pub fn label(store: &dyn LogStore) -> io::Result<Option<Label>> {
    let Some(own) = store.open_own()?.filter(|own| own.capacity() > LOG_AT) else {
        return Ok(None);
    };
    let mut bytes = [0; Label::LEN];
    own.read(0, &mut bytes)?;
    Ok(Label::decode(&bytes).ok())
}

impl Found {
    /// Reads the logs that the superblock of file system `id` calls `instance`.
    pub fn read(store: &dyn LogStore, id: u128, instance: u64) -> Result<Found, StartError> {
        let missing =
            |what: &str| StartError::LogsMissing(format!("{what} is not in {}", store.name()));
        let damaged = |_| {
            StartError::LogsMissing(format!("the runtime's log in {} is damaged", store.name()))
        };
        let ours = label(store)
            .map_err(StartError::Logs)?
            .is_some_and(|label| (label.id, label.instance) == (id, instance));
        let own = store
            .open_own()
            .map_err(StartError::Logs)?
            .filter(|_| ours)
            .ok_or_else(|| missing("the runtime's log"))?;
        let mut bytes = vec![0; own.capacity()];
        own.read(0, &mut bytes).map_err(StartError::Logs)?;
        let mut log = bytes.split_off(LOG_AT);
        let mark = |at: usize| {
            redo::decode_mark(*bytes[at..].first_chunk().expect("in the file")).map_err(damaged)
        };
        let pair = |at: usize| Pair::decode(&bytes[at..][..Pair::LEN]).map_err(damaged);

        let mut rows = Vec::new();
        for row in 0..ROWS {
            let Some(Pair(log_id, capacity)) = pair(redo::row_at(row))? else {
                rows.push(None);
                continue;
            };
            let source = store.open_log(log_id).map_err(StartError::Logs)?;
            rows.push(Some(Row {
                source: source.ok_or_else(|| missing(&format!("the write log {log_id:016x}")))?,
                capacity: (capacity as usize).clamp(MIN_CAPACITY, MAX_CAPACITY),
                next: mark(redo::row_start_at(row))?,
                leases: (0..LEASES)
                    .map(|slot| pair(redo::lease_at(row, slot as u8)))
                    .collect::<Result<_, _>>()?,
            }));
        }
        let start = mark(redo::START_AT)?;
        let turn = (start % log.len() as u64) as usize;
        log.rotate_left(turn);
        let found = Found { instance, log, start, rows };

        // The log ends at the first group that is not whole, unless a later one says that it was.
        let end = found.groups().last().map_or(start, |(group, _)| group.end());
        let mut later = (end..start + found.log.len() as u64)
            .step_by(Group::ALIGN)
            .filter_map(|at| found.group_at(at));
        if later.any(|(group, _)| group.durable > end) {
            return Err(damaged(format::Malformed("group")));
        }
        drop(later);
        Ok(found)
    }

    fn group_at(&self, position: u64) -> Option<(Group, &[u8])> {
        Group::decode(self.log.get((position - self.start) as usize..)?, self.instance, position)
    }

    /// The groups in order, with their effects.
    pub fn groups(&self) -> impl Iterator<Item = (Group, &[u8])> {
        std::iter::successors(self.group_at(self.start), |(group, _)| self.group_at(group.end()))
    }
}

impl Row {
    /// The entry at `position` with its data, if that is whole.
    pub fn entry(&self, position: u64) -> Option<(Entry, Vec<u8>)> {
        let mut header = [0; HEADER_LEN];
        self.source.read_around(self.capacity, position, &mut header).ok()?;
        let entry = Entry::decode(&header, position).ok()?;
        let mut data = vec![0; entry.len as usize];
        self.source.read_around(self.capacity, position + HEADER_LEN as u64, &mut data).ok()?;
        (checksum(&data) == entry.data_crc).then_some((entry, data))
    }

    /// The file that the client was allowed to write under the entry's lease, if that still held.
    pub fn file_of(&self, entry: &Entry) -> Option<Ino> {
        let lease = self.leases[usize::from(entry.lease.slot)]?;
        (lease.1 == entry.lease.number).then_some(Ino(lease.0))
    }
}
