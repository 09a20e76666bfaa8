//! A client's region, as buffers that the device can transfer into.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, BufMut, Lender, Pool, Registration};
use format::BLOCK;
use protocol::queue::{Control, REGION_BYTES, Span, WINDOW_BYTES};
use reactor::{Event, Handle};
use rustix::io::Errno;

use super::mail::Arrival;
use crate::tasks::vfs::OpenFile;

/// Reads that can go through bounce buffers at once.
const BOUNCES: usize = 8;

/// An admitted client. Every view of its region keeps it alive, so the region is unregistered
/// after the last transfer and, as the fields are ordered, before it is unmapped.
pub struct Attachment {
    registration: Option<Registration>,
    pub client: Arrival,
    /// The commands that it has sent.
    pub requests: Cell<u64>,
}

impl Attachment {
    pub fn new(client: Arrival, device: &dyn Bdev) -> Rc<Attachment> {
        let address = client.memory.region.address();
        // A client sees what the device puts into its region before that has been checked, and
        // after a lost write it could be anybody's old data. So that is only for those who can read
        // the device anyway.
        let reads_device = [0, rustix::process::geteuid().as_raw()].contains(&client.who.uid);
        let registration = reads_device
            .then(|| device.register(address, REGION_BYTES, client.hugepages))
            .flatten();
        Rc::new(Attachment { registration, client, requests: Cell::new(0) })
    }

    pub fn control(&self) -> &Control {
        self.client.memory.region.control()
    }
}

/// The data window of one queue, which its commands share.
pub struct Window {
    attachment: Rc<Attachment>,
    start: NonNull<u8>,
    /// A bit for each block of the window that a command has.
    claimed: Cell<u64>,
    /// This process's only access to the bytes. It is never used.
    _loan: pmem::Window,
}

const _: () = assert!(WINDOW_BYTES / BLOCK == u64::BITS as usize);

fn blocks(span: Span) -> u64 {
    let Range { start, end } = span.range();
    let below = |block: usize| u64::MAX.checked_shl(block as u32).map_or(u64::MAX, |above| !above);
    below(end.div_ceil(BLOCK)) & !below(start / BLOCK)
}

impl Window {
    pub fn new(attachment: Rc<Attachment>, queue: usize) -> Rc<Window> {
        let mut loan = attachment.client.memory.region.window(queue).expect("a queue has one lane");
        let start = NonNull::from(&mut loan[..]).cast();
        Rc::new(Window { attachment, start, claimed: Cell::new(0), _loan: loan })
    }

    /// Whether no command under way has any of `span`.
    pub fn is_free(&self, span: Span) -> bool {
        self.claimed.get() & blocks(span) == 0
    }
}

/// One command at a time uses this for its part of a window.
pub struct BufferClaim {
    window: Rc<Window>,
    lender: Lender,
    claimed: u64,
}

impl BufferClaim {
    pub fn new(window: Rc<Window>) -> BufferClaim {
        BufferClaim { lender: Lender::keeping(window.clone()), window, claimed: 0 }
    }

    /// The bytes of a free `span`, which the client can change at any time.
    pub fn claim(&mut self, span: Span) -> BufMut {
        assert!(self.window.is_free(span), "a command started on bytes that are in use");
        self.claimed |= blocks(span);
        self.window.claimed.update(|claimed| claimed | blocks(span));
        let span = span.range();
        // SAFETY: a `Span` lies within the window, which the lender's views keep mapped. No other
        // view has these blocks until `release`. The client can write them, which is a deliberate
        // race: they are copied or checksummed, and never parsed in place.
        unsafe { self.lender.lend(self.window.start.add(span.start), span.len()) }
    }

    /// Gives the claim up, once no view of it is left.
    pub async fn release(&mut self, reactor: &Handle) {
        while !self.lender.is_repaid() {
            // A read has failed, and the device still holds a part of its buffer.
            reactor.sleep(Duration::from_millis(1)).await;
        }
        self.window.claimed.update(|claimed| claimed & !std::mem::take(&mut self.claimed));
    }

    /// Reads from `file` into `span`, and gives the number of bytes read. Queued writes are
    /// included only with `catch_up`.
    pub async fn fill(
        &mut self,
        span: Span,
        file: &OpenFile,
        offset: u64,
        bounce: &Bounce,
        catch_up: bool,
    ) -> Result<usize, Errno> {
        let mut into = self.claim(span);
        if catch_up {
            file.catch_up().await?;
        }
        match self.window.attachment.registration {
            Some(_) => Ok(file.read_applied(offset, into).await?.len()),
            None => bounce.read(file, offset, &mut into).await,
        }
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
        let read = file.read_applied(offset, self.pool.take().truncated(into.len())).await;
        self.in_use.update(|count| count - 1);
        self.freed.notify();
        let filled = read?;
        into[..filled.len()].copy_from_slice(&filled);
        Ok(filled.len())
    }
}
