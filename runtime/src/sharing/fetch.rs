//! Getting entries out of a client's log. A log file is copied a chunk at a time. A log in the
//! client's region stays where it is: each header is copied out, and its data goes straight to pages.

use format::write_log::{Entry, HEADER_LEN, SUPERSEDED_AT, data_crc};

use super::Port;

/// How much of a log file is fetched at once, unless one entry is longer.
const CHUNK: u64 = 64 << 10;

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
            let at = from as usize & (capacity - 1);
            pmem::prefetch(port.log().lend(at, (capacity - at).min((head - from) as usize))?);
        } else if end > self.to {
            let (kept, len) = (self.to - position, end.max(position + CHUNK).min(head) - position);
            let (from, kept, len) = ((position - self.at) as usize, kept as usize, len as usize);
            self.bytes.copy_within(from..from + kept, 0);
            if self.bytes.len() < len {
                self.bytes.resize(len.max(CHUNK as usize), 0);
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
            port.log().read(position as usize & (port.log_capacity() - 1), &mut header).ok()?;
        } else {
            header.copy_from_slice(&self.bytes[(position - self.at) as usize..][..HEADER_LEN]);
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
            return &self.bytes[(start - self.at) as usize..][..len];
        }
        let (log, capacity) = (port.log(), port.log_capacity());
        log.lend(start as usize & (capacity - 1), len).unwrap_or_else(|| {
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
