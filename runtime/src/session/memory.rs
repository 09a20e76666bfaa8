//! A client's region, as buffers that the device can transfer into.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, BufMut, Event, Handle, Pool, Registration};
use format::queue::{Control, REGION_BYTES, WINDOW_BYTES};

use super::mail::Arrival;
use crate::{Errno, OpenFile};

/// Reads that can go through bounce buffers at once.
const BOUNCES: usize = 8;

/// An admitted client. Every view of its region keeps it alive, so the region is unregistered
/// after the last transfer and, as the fields are ordered, before it is unmapped.
pub struct Attachment {
    registration: Option<Registration>,
    pub client: Arrival,
}

impl Attachment {
    pub fn new(client: Arrival, device: &dyn Bdev) -> Rc<Attachment> {
        let registration = device.register(client.region.address(), REGION_BYTES, client.hugepages);
        Rc::new(Attachment { registration, client })
    }

    pub fn control(&self) -> &Control {
        self.client.region.control()
    }
}

/// The data window of one queue.
pub struct Window {
    attachment: Rc<Attachment>,
    queue: usize,
    reactor: Handle,
    /// Kept from one command to the next, since making a view allocates.
    view: Option<BufMut>,
}

impl Window {
    pub fn new(attachment: Rc<Attachment>, queue: usize, reactor: Handle) -> Window {
        Window { attachment, queue, reactor, view: None }
    }

    /// The bytes, which the client can change at any time.
    pub async fn bytes(&mut self) -> &mut [u8] {
        let view = self.take().await;
        self.view.insert(view)
    }

    async fn take(&mut self) -> BufMut {
        if let Some(view) = self.view.take() {
            return view;
        }
        loop {
            if let Some(window) = self.attachment.client.region.window(self.queue) {
                let mut owner = (window, self.attachment.clone());
                let start = NonNull::from(&mut owner.0[..]).cast();
                // SAFETY: the owner holds this process's only access to these mapped bytes and
                // never uses it. What the client can write is copied, and never parsed in place.
                return unsafe { BufMut::from_raw(start, WINDOW_BYTES, Rc::new(owner)) };
            }
            // A read has failed, and the device still holds a part of its buffer.
            self.reactor.sleep(Duration::from_millis(1)).await;
        }
    }

    /// Reads from `file` into `span` of the window, and gives the number of bytes read.
    pub async fn fill(
        &mut self,
        span: Range<usize>,
        file: &OpenFile,
        offset: u64,
        bounce: &Bounce,
    ) -> Result<usize, Errno> {
        if self.attachment.registration.is_none() {
            return bounce.read(file, offset, &mut self.bytes().await[span]).await;
        }
        let mut after = self.take().await;
        let mut before = after.split_to(span.start);
        let filled = file.read(offset, after.split_to(span.len())).await?;
        let len = filled.len();
        if len == span.len() {
            before.join(filled);
            before.join(after);
            self.view = Some(before);
        }
        Ok(len)
    }
}

/// The device's own memory, for reads into regions that it cannot reach.
pub struct Bounce {
    pool: Pool,
    in_use: Cell<usize>,
    freed: Event,
}

impl Bounce {
    pub fn new(device: Rc<dyn Bdev>) -> io::Result<Bounce> {
        let pool = Pool::new(device, WINDOW_BYTES, BOUNCES)?;
        Ok(Bounce { pool, in_use: Cell::new(0), freed: Event::default() })
    }

    async fn read(&self, file: &OpenFile, offset: u64, into: &mut [u8]) -> Result<usize, Errno> {
        self.freed.until(|| self.in_use.get() < BOUNCES).await;
        self.in_use.update(|count| count + 1);
        let read = file.read(offset, self.pool.take().truncated(into.len())).await;
        self.in_use.update(|count| count - 1);
        self.freed.notify();
        let filled = read?;
        into[..filled.len()].copy_from_slice(&filled);
        Ok(filled.len())
    }
}
