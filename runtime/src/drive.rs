//! Calling the drive, which is any block device that takes its vendor commands.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use bdev::{Bdev, Event, Pool, Vendor};
use format::command::{self, FETCH, LAST, Refusal, Request, SEND, SLOTS, Scanned};
use format::item::KeyRange;
use serde::de::DeserializeOwned;

pub struct DriveClient {
    device: Rc<dyn Bdev>,
    buffers: Pool,
    /// For each idle slot, the number of its next call.
    idle: RefCell<Vec<u32>>,
    slot_freed: Event,
    gc_bytes: Cell<u64>,
}

impl DriveClient {
    /// Calls are numbered from `seed`, lest the drive take one for a repeat from an earlier run.
    pub fn new(device: Rc<dyn Bdev>, seed: u32) -> io::Result<DriveClient> {
        Ok(DriveClient {
            buffers: Pool::new(device.clone(), Vendor::MAX_DATA, 2)?,
            device,
            idle: RefCell::new((0..SLOTS).map(|slot| seed.wrapping_add(slot)).collect()),
            slot_freed: Event::default(),
            gc_bytes: Cell::new(0),
        })
    }

    /// The bytes of the requests and replies of garbage collection.
    pub fn gc_bytes(&self) -> u64 {
        self.gc_bytes.get()
    }

    pub async fn scan(&self, keys: KeyRange, limit: usize) -> io::Result<Scanned> {
        let limit = limit.try_into().unwrap_or(u32::MAX);
        self.call(&Request::Scan { from: keys.start, to: keys.end, limit }).await
    }

    pub async fn call<T: DeserializeOwned>(&self, request: &Request) -> io::Result<T> {
        self.slot_freed.until(|| !self.idle.borrow().is_empty()).await;
        let call = self.idle.borrow_mut().pop().expect("just waited for one");
        let encoded = command::encode(request);
        let reply = self.exchange(call, &encoded).await;
        self.idle.borrow_mut().push(call.wrapping_add(SLOTS));
        self.slot_freed.notify();

        let reply = reply?;
        if matches!(request, Request::Survey(_) | Request::Migrate { .. } | Request::Remap(_)) {
            self.gc_bytes.update(|bytes| bytes + (encoded.len() + reply.len()) as u64);
        }
        command::decode::<Result<T, Refusal>>(&reply)
            .map_err(io::Error::other)?
            .map_err(io::Error::other)
    }

    async fn exchange(&self, call: u32, request: &[u8]) -> io::Result<Vec<u8>> {
        let (mut sent, mut reply_len) = (0, 0);
        for part in request.chunks(Vendor::MAX_DATA) {
            let mut data = self.buffers.take().truncated(part.len());
            data.copy_from_slice(part);
            let cdw13 = sent as u32 | if sent + part.len() == request.len() { LAST } else { 0 };
            reply_len =
                self.device.vendor(Vendor { opcode: SEND, cdw12: call, cdw13 }, data).await?.0
                    as usize;
            sent += part.len();
        }
        let mut reply = Vec::with_capacity(reply_len);
        while reply.len() < reply_len {
            let data =
                self.buffers.take().truncated((reply_len - reply.len()).min(Vendor::MAX_DATA));
            let fetch = Vendor { opcode: FETCH, cdw12: call, cdw13: reply.len() as u32 };
            reply.extend_from_slice(&self.device.vendor(fetch, data).await?.1);
        }
        Ok(reply)
    }
}
