//! Getting entries out of a client's log. A log file is copied a chunk at a time. A log in the
//! client's region stays where it is: each header is copied out, and its data goes straight to pages.

use format::write_log::{Entry, HEADER_LEN, SUPERSEDED_AT, data_crc};

use super::port::Port;

/// How much of a log file is fetched at once, unless one entry is longer.
const CHUNK: usize = 64 << 10;

/// A distance between two positions of one log. The head is checked before anything is fetched up
/// to it.
fn distance(from: u64, to: u64) -> usize {
    usize::try_from(to - from).expect("it is within the log's capacity")
}

/// Where `position` lies in a log, whose capacity is a power of two.
fn offset(position: u64, capacity: usize) -> usize {
    distance(0, position & (capacity as u64 - 1))
}

/// The part of a log that has been fetched.
#[derive(Default)]
pub struct Fetched {
    /// The private copy of the log from `at` on, unless it is read `in_place`.
    bytes: Vec<u8>,
    at: u64,
    pub to: u64,
    in_place: bool,
}

impl Fetched {
    pub fn new(port: &dyn Port) -> Fetched {
        let in_place = port.log_id().is_none() && port.log().lend(0, 0).is_some();
        Fetched { in_place, ..Fetched::default() }
    }

    /// Fetches from `position` as far as `end`, unless that is past `head`.
    fn reach(&mut self, port: &dyn Port, position: u64, end: u64, head: u64) -> Option<()> {
        if end > head {
            return None;
        }
        if end > self.to && self.in_place {
            let (capacity, from) = (port.log_capacity(), std::mem::replace(&mut self.to, head));
            let at = offset(from, capacity);
            pmem::prefetch(port.log().lend(at, (capacity - at).min(distance(from, head)))?);
        } else if end > self.to {
            let from = distance(self.at, position);
            let kept = distance(position, self.to);
            let len = distance(position, end.max(position + CHUNK as u64).min(head));
            self.bytes.copy_within(from..from + kept, 0);
            if self.bytes.len() < len {
                self.bytes.resize(len.max(CHUNK), 0);
            }
            self.at = position;
            port.log()
                .read_around(port.log_capacity(), self.to, &mut self.bytes[kept..len])
                .ok()?;
            self.to = position + len as u64;
        }
        Some(())
    }

    /// The header at `position`, and whether it is marked as superseded.
    pub fn header(&mut self, port: &dyn Port, position: u64, head: u64) -> Option<(Entry, bool)> {
        self.reach(port, position, position + HEADER_LEN as u64, head)?;
        let mut header = [0; HEADER_LEN];
        if self.in_place {
            port.log().read(offset(position, port.log_capacity()), &mut header).ok()?;
        } else {
            header.copy_from_slice(&self.bytes[distance(self.at, position)..][..HEADER_LEN]);
        }
        Some((Entry::decode(&header, position).ok()?, header[SUPERSEDED_AT] != 0))
    }

    /// As [`header`](Self::header), for an entry that is whole. With a `salt` its data is checked.
    pub fn entry(
        &mut self,
        port: &dyn Port,
        (position, head): (u64, u64),
        salt: Option<u32>,
    ) -> Option<(Entry, bool)> {
        let (entry, superseded) = self.header(port, position, head)?;
        self.reach(port, position, entry.end(), head)?;
        let intact =
            salt.is_none_or(|salt| data_crc(self.data(port, &entry), salt) == entry.data_crc);
        intact.then_some((entry, superseded))
    }

    /// The data of the last [`entry`](Self::entry). The client may be able to change it.
    pub fn data<'a>(&'a mut self, port: &'a dyn Port, entry: &Entry) -> &'a [u8] {
        let (start, len) = (entry.position + HEADER_LEN as u64, entry.len as usize);
        if !self.in_place {
            return &self.bytes[distance(self.at, start)..][..len];
        }
        let (log, capacity) = (port.log(), port.log_capacity());
        log.lend(offset(start, capacity), len).unwrap_or_else(|| {
            self.bytes.resize(len, 0);
            log.read_around(capacity, start, &mut self.bytes).expect("a region can be read");
            &self.bytes
        })
    }

    /// Moves the copy out, for as long as an entry is being applied.
    pub fn take(&mut self) -> Fetched {
        Fetched { bytes: std::mem::take(&mut self.bytes), ..*self }
    }
}
