//! Reading the persistent logs that a crash left.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use std::io;
use std::rc::Rc;

use format::redo::{self, Effect, Group, LOG_AT, Label, Pair, ROWS};
use format::write_log::{Entry, HEADER_LEN, LEASES, MAX_CAPACITY, MIN_CAPACITY, data_crc};
use format::{Ino, Malformed};
use pmem::{LogSource, LogStore, Persistent};
use tracing::warn;

use super::error::StartError;

/// The runtime's own file, as it was left.
pub struct OldLogs {
    instance: u64,
    /// The log, unrolled from its start.
    log: Vec<u8>,
    pub start: u64,
    pub rows: Vec<Option<Row>>,
}

/// One client's write log.
pub struct Row {
    source: Rc<dyn LogSource>,
    capacity: usize,
    salt: u32,
    /// The entries before this are in the journal, or the runtime's log refers to them.
    pub start: u64,
    /// By slot: the inode and the number.
    leases: Vec<Option<Pair>>,
}

/// The label of the runtime's own file in `store`, if there is such a file and it has one.
pub fn label(store: &dyn LogStore) -> io::Result<Option<Label>> {
    Ok(store.open_own()?.and_then(|own| label_of(&*own).ok()))
}

/// Refuses the logs of a later release, which must be taken neither for damaged nor for nobody's.
pub fn check_version(store: &dyn LogStore) -> Result<(), StartError> {
    let (own, mut bytes) = (store.open_own().map_err(StartError::Logs)?, [0; Label::LEN]);
    let newer =
        own.and_then(|own| own.read(0, &mut bytes).ok()).and_then(|()| Label::newer(&bytes));
    newer.map_or(Ok(()), |version| Err(StartError::LogsNewer(store.name(), version)))
}

fn label_of(own: &dyn Persistent) -> Result<Label, Malformed> {
    let mut bytes = [0; Label::LEN];
    own.read(0, &mut bytes).map_err(|_| Malformed("log label"))?;
    Label::decode(&bytes)
}

impl OldLogs {
    /// Reads the logs that the superblock of file system `id` calls `instance`.
    pub fn read(store: &dyn LogStore, id: u128, instance: u64) -> Result<OldLogs, StartError> {
        let missing =
            |what: &str| StartError::LogsMissing(format!("{what} is not in {}", store.name()));
        let damaged = |_| {
            StartError::LogsMissing(format!("the runtime's log in {} is damaged", store.name()))
        };
        let own = store.open_own().map_err(StartError::Logs)?;
        let own = own.ok_or_else(|| missing("the runtime's log"))?;
        let label = label_of(&*own).map_err(damaged)?;
        if (label.id, label.instance) != (id, instance) {
            let other = if label.id == id { "run" } else { "file system" };
            let what = format!("those in {} are of another {other}", store.name());
            return Err(StartError::LogsMissing(what));
        }
        let log_len = own.capacity().saturating_sub(LOG_AT);
        if log_len == 0 || log_len as u64 != label.capacity {
            return Err(damaged(Malformed("length")));
        }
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
                salt: pair(redo::salt_at(row))?
                    .and_then(|Pair(salt, _)| u32::try_from(salt).ok())
                    .ok_or(Malformed("salt"))
                    .map_err(damaged)?,
                start: mark(redo::row_start_at(row))?,
                leases: (0..=u8::MAX)
                    .take(LEASES)
                    .map(|slot| pair(redo::lease_at(row, slot)))
                    .collect::<Result<_, _>>()?,
            }));
        }
        let start = mark(redo::START_AT)?;
        let turn = usize::try_from(start % log.len() as u64).expect("it is less than a length");
        log.rotate_left(turn);
        let found = OldLogs { instance, log, start, rows };

        // The log ends at the first group that is not whole, unless a later one says that it was.
        let end = found.groups().last().map_or(start, |(group, _)| group.end());
        let mut later = (end..start + found.log.len() as u64)
            .step_by(Group::ALIGN)
            .filter_map(|at| found.group_at(at));
        if later.any(|(group, _)| group.durable > end) {
            return Err(damaged(Malformed("group")));
        }
        drop(later);
        found
            .groups()
            .try_for_each(|(_, effects)| Effect::decode_all(effects).map(drop))
            .map_err(damaged)?;
        Ok(found)
    }

    fn group_at(&self, position: u64) -> Option<(Group, &[u8])> {
        let offset = usize::try_from(position - self.start).ok()?;
        Group::decode(self.log.get(offset..)?, self.instance, position)
    }

    /// The groups in order, with their effects.
    pub fn groups(&self) -> impl Iterator<Item = (Group, &[u8])> {
        std::iter::successors(self.group_at(self.start), |(group, _)| self.group_at(group.end()))
    }
}

impl Row {
    /// The data of `entry`, if that is whole.
    pub fn data(&self, entry: &Entry) -> Option<Vec<u8>> {
        let mut data = vec![0; entry.len as usize];
        self.source
            .read_around(self.capacity, entry.position + HEADER_LEN as u64, &mut data)
            .ok()?;
        (data_crc(&data, self.salt) == entry.data_crc).then_some(data)
    }

    /// The whole entries from `position` on with their data, as far as the client had credit.
    pub fn tail(&self, mut position: u64) -> impl Iterator<Item = (Entry, Vec<u8>)> {
        let mut credit = redo::TAIL_BLOCKS;
        std::iter::from_fn(move || {
            let mut header = [0; HEADER_LEN];
            self.source.read_around(self.capacity, position, &mut header).ok()?;
            let entry = Entry::decode(&header, position).ok()?;
            credit = credit.checked_sub(entry.blocks())?;
            position = entry.end();
            Some((entry, self.data(&entry)?))
        })
    }

    /// The file that the client was allowed to write under the entry's lease, if that still held.
    pub fn file_of(&self, entry: &Entry) -> Option<Ino> {
        let lease = self.leases[usize::from(entry.lease.slot)]?;
        (lease.1 == entry.lease.number).then_some(Ino(lease.0))
    }
}
