//! Calling the drive, which is any block device that takes its vendor commands. A call is cut into
//! commands that the device can carry, and has a number by which the drive knows a repeat. So a call
//! that a restart of the drive interrupts is simply made again.

mod postponement;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Pool, Vendor};
use format::Segment;
use format::item::KeyRange;
use protocol::command::{self, FETCH, LAST, Refusal, Reply, Request, SEND, SLOTS, Scanned};
use protocol::status::ReadFaults;
use reactor::Event;
use serde::de::DeserializeOwned;

pub use postponement::{Postponement, is_outage, is_unread, may_be_done};

/// How often a request is made to a drive that keeps restarting.
const TRIES: usize = 64;

pub struct DriveClient {
    device: Rc<dyn Bdev>,
    buffers: Pool,
    /// For each idle slot, the number of its next call.
    idle: RefCell<Vec<u32>>,
    slot_freed: Event,
    gc_bytes: Cell<u64>,
    read_faults: Cell<ReadFaults>,
    /// The latest request that migrated each segment, until the next remap.
    migrations: RefCell<BTreeMap<Segment, Vec<u8>>>,
}

impl DriveClient {
    /// Calls are numbered from `seed`, lest the drive take one for a repeat from an earlier run.
    pub fn new(device: Rc<dyn Bdev>, seed: u32) -> io::Result<DriveClient> {
        Ok(DriveClient {
            buffers: Pool::new(device.clone(), device.vendor_limit(), 2)?,
            device,
            idle: RefCell::new((0..SLOTS).map(|slot| seed.wrapping_add(slot)).collect()),
            slot_freed: Event::default(),
            gc_bytes: Cell::new(0),
            read_faults: Cell::default(),
            migrations: RefCell::default(),
        })
    }

    /// The bytes of the requests and replies of garbage collection.
    pub fn gc_bytes(&self) -> u64 {
        self.gc_bytes.get()
    }

    /// The drive's reads that have gone wrong.
    pub fn read_faults(&self) -> ReadFaults {
        self.read_faults.get()
    }

    pub async fn scan(&self, keys: KeyRange, limit: usize) -> io::Result<Scanned> {
        let limit = limit.try_into().unwrap_or(u32::MAX);
        self.call(&Request::Scan { from: keys.start, to: keys.end, limit }).await
    }

    /// Makes a request. If the drive restarts meanwhile it is made again, which is harmless.
    pub async fn call<T: DeserializeOwned>(&self, request: &Request) -> io::Result<T> {
        let encoded = command::encode(request);
        let reply = match request {
            Request::Remap(segments, _) => self.remap(segments, &encoded).await?,
            Request::Migrate { segment, copied, .. } => {
                // The drive's own flush need not cover what came by another way.
                if *copied {
                    self.device.flush().await?;
                }
                let reply = self.collect(&encoded).await?;
                self.migrations.borrow_mut().insert(*segment, encoded);
                reply
            }
            Request::Survey(_) => self.collect(&encoded).await?,
            _ => self.ask(&encoded).await?,
        };
        decode(&reply)?.map_err(io::Error::other)
    }

    /// A drive that has restarted has forgotten the migrations, and may have lost their data.
    async fn remap(&self, segments: &[Segment], request: &[u8]) -> io::Result<Vec<u8>> {
        let migrations = self.migrations.take();
        for _ in 0..TRIES {
            let reply = self.collect(request).await?;
            match decode::<()>(&reply)? {
                Err(Refusal::NotMigrated) => {}
                // The same remap will be asked for again.
                Err(Refusal::Unread { .. }) => {
                    self.migrations.replace(migrations);
                    return Ok(reply);
                }
                _ => return Ok(reply),
            }
            for migration in segments.iter().filter_map(|segment| migrations.get(segment)) {
                let reply = self.collect(migration).await?;
                if decode::<()>(&reply)?.is_err() {
                    self.migrations.replace(migrations);
                    return Ok(reply);
                }
            }
        }
        Err(io::Error::other(Refusal::NotMigrated))
    }

    async fn collect(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        let reply = self.ask(request).await?;
        self.gc_bytes.update(|bytes| bytes + (request.len() + reply.len()) as u64);
        Ok(reply)
    }

    async fn ask(&self, request: &[u8]) -> io::Result<Vec<u8>> {
        self.slot_freed.until(|| !self.idle.borrow().is_empty()).await;
        let call = self.idle.borrow_mut().pop().expect("just waited for one");
        let mut reply = self.exchange(call, request).await;
        for _ in 1..TRIES {
            if !reply.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
                break;
            }
            reply = self.exchange(call, request).await;
        }
        // A call that has failed may still be running, so its slot is taken last.
        let at = if reply.is_ok() { self.idle.borrow().len() } else { 0 };
        self.idle.borrow_mut().insert(at, call.wrapping_add(SLOTS));
        self.slot_freed.notify();
        // They come first in every reply, whatever follows.
        if let Ok(Ok(faults)) = reply.as_deref().map(command::decode::<ReadFaults>) {
            self.read_faults.update(|before| before + faults);
        }
        reply
    }

    async fn exchange(&self, call: u32, request: &[u8]) -> io::Result<Vec<u8>> {
        let mut sent = 0;
        let mut reply_len = 0;
        let limit = self.buffers.buf_len();
        for part in request.chunks(limit) {
            let mut data = self.buffers.take().truncated(part.len());
            data.copy_from_slice(part);
            let cdw13 = sent as u32 | if sent + part.len() == request.len() { LAST } else { 0 };
            let send = Vendor { opcode: SEND, cdw12: call, cdw13, session: 0 };
            reply_len = self.device.vendor(send, data).await?.0 as usize;
            sent += part.len();
        }
        let mut reply = Vec::with_capacity(reply_len.min(command::MAX_REQUEST));
        while reply.len() < reply_len {
            let data = self.buffers.take().truncated((reply_len - reply.len()).min(limit));
            let fetch =
                Vendor { opcode: FETCH, cdw12: call, cdw13: reply.len() as u32, session: 0 };
            reply.extend_from_slice(&self.device.vendor(fetch, data).await?.1);
        }
        Ok(reply)
    }
}

fn decode<T: DeserializeOwned>(reply: &[u8]) -> io::Result<Result<T, Refusal>> {
    command::decode(reply).map(|reply: Reply<T>| reply.result).map_err(io::Error::other)
}
