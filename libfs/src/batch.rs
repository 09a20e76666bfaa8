//! Many transfers at once, from one thread.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::marker::PhantomData;
use std::sync::Arc;

use format::BLOCK;
use protocol::queue::{Command, DEPTH, Descriptor, Span, WINDOW_BYTES};

use crate::File;
use crate::engine::{Connection, QueueEnd, checked_offset, transferred};
use crate::os::Socket;

/// A queue of reads, writes and syncs, from [`Client::batch`](crate::Client::batch).
///
/// It has numbered slots, each with a buffer in the memory shared with the runtime, which the
/// device can read straight into. A slot is busy from the start of an operation until its
/// [`Completion`] is taken. Operations take effect and complete in the order that they were
/// started, though consecutive reads run at once. They see, and are seen by, every other read and
/// write as blocking ones would be. Dropping a batch waits for them.
///
/// ```no_run
/// # let client = libfs::Client::connect(libfs::default_socket())?;
/// let file = client.open("/table")?;
/// let mut batch = client.batch(4096)?;
/// for slot in 0..32 {
///     batch.read(slot, &file, slot as u64 * 65536, 4096)?;
/// }
/// while let Some(done) = batch.wait()? {
///     let bytes = &batch.buffer(done.slot)?[..done.result?];
///     println!("{}: {:?}", done.slot, bytes.first());
/// }
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Batch<'files> {
    connection: Arc<Connection<Socket>>,
    /// Taken only on drop.
    end: Option<QueueEnd<Socket>>,
    buffer_len: usize,
    /// Oldest first: a slot and, for a write, its length.
    started: VecDeque<(usize, Option<usize>)>,
    busy: [bool; DEPTH],
    files: PhantomData<&'files File>,
}

/// An operation of a [`Batch`] that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion {
    /// Its slot, which is free again.
    pub slot: usize,
    /// The bytes read or written, or 0 for a sync. A read is short only at the end of the file.
    pub result: io::Result<usize>,
}

fn require(condition: bool, text: &'static str) -> io::Result<()> {
    if condition { Ok(()) } else { Err(io::Error::new(ErrorKind::InvalidInput, text)) }
}

fn lent(end: &mut Option<QueueEnd<Socket>>) -> &mut QueueEnd<Socket> {
    end.as_mut().expect("a batch has its queue until it is dropped")
}

impl<'files> Batch<'files> {
    pub(crate) fn new(connection: Arc<Connection<Socket>>, buffer_len: usize) -> io::Result<Self> {
        require(
            (1..=WINDOW_BYTES).contains(&buffer_len),
            "a batch's buffers hold 1 byte to 256 KiB",
        )?;
        let end = Some(connection.lend_queue()?);
        let started = VecDeque::with_capacity(DEPTH);
        Ok(Batch { connection, end, buffer_len, started, busy: [false; DEPTH], files: PhantomData })
    }

    fn stride(&self) -> usize {
        self.buffer_len.next_multiple_of(BLOCK)
    }

    /// The number of slots: as many buffers as fit in 256 KiB, each rounded up to 4 KiB.
    pub fn slots(&self) -> usize {
        DEPTH.min(WINDOW_BYTES / self.stride())
    }

    /// The first `len` bytes of the buffer of a free slot.
    fn span(&self, slot: usize, len: usize) -> io::Result<Span> {
        require(slot < self.slots(), "the batch has no such slot")?;
        require(!self.busy[slot], "the slot is busy; take its completion first")?;
        require(len <= self.buffer_len, "the transfer is longer than the batch's buffers")?;
        Ok(Span::new(slot * self.stride(), len).expect("every slot lies within the window"))
    }

    /// The buffer of a free slot. A child of `fork` does not inherit it.
    pub fn buffer(&mut self, slot: usize) -> io::Result<&mut [u8]> {
        // A child of `fork` does not have the bytes.
        if self.connection.peer().is_forked() {
            self.connection.peer().check()?;
        }
        let span = self.span(slot, self.buffer_len)?;
        Ok(&mut lent(&mut self.end).window()[span.range()])
    }

    /// Starts to read `len` bytes at `offset` into the buffer of `slot`.
    pub fn read(
        &mut self,
        slot: usize,
        file: &'files File,
        offset: u64,
        len: usize,
    ) -> io::Result<()> {
        let offset = checked_offset(offset)?;
        let into = self.span(slot, len)?;
        self.start(slot, file, |file| Command::Read { file, offset, into }, None)
    }

    /// Starts to write the first `len` bytes of the buffer of `slot` at `offset`, or at the end of
    /// a file that was opened to append.
    pub fn write(
        &mut self,
        slot: usize,
        file: &'files File,
        offset: u64,
        len: usize,
    ) -> io::Result<()> {
        let offset = file.write_offset(offset)?;
        let data = self.span(slot, len)?;
        self.start(slot, file, |file| Command::Write { file, offset, data }, Some(len))
    }

    /// Starts a [`File::sync_all`], which covers the writes started before it.
    pub fn sync(&mut self, slot: usize, file: &'files File) -> io::Result<()> {
        self.span(slot, 0)?;
        self.start(slot, file, |file| Command::Sync { file }, None)
    }

    fn start(
        &mut self,
        slot: usize,
        file: &File,
        command: impl FnOnce(Descriptor) -> Command,
        written: Option<usize>,
    ) -> io::Result<()> {
        let handle = file.handle();
        require(
            Arc::ptr_eq(handle.connection(), &self.connection),
            "the file is another client's",
        )?;
        lent(&mut self.end).post(self.connection.peer(), command(handle.opened().descriptor))?;
        self.started.push_back((slot, written));
        self.busy[slot] = true;
        Ok(())
    }

    /// The oldest operation, if it has ended. An error means that the runtime is gone.
    pub fn poll(&mut self) -> io::Result<Option<Completion>> {
        let peer = self.connection.peer();
        let reaped = if peer.is_forked() { None } else { lent(&mut self.end).reap(peer)? };
        match reaped {
            Some(outcome) => Ok(self.complete(outcome)),
            None => peer.check().map(|()| None),
        }
    }

    /// Waits for the oldest operation, if there is one. An error means that the runtime is gone.
    pub fn wait(&mut self) -> io::Result<Option<Completion>> {
        let peer = self.connection.peer();
        if self.started.is_empty() || peer.is_forked() {
            return peer.check().map(|()| None);
        }
        let outcome = lent(&mut self.end).wait(peer)?;
        Ok(self.complete(outcome))
    }

    fn complete(&mut self, outcome: io::Result<u64>) -> Option<Completion> {
        let (slot, written) = self.started.pop_front()?;
        self.busy[slot] = false;
        let len = |count| written.map_or_else(|| transferred(count, self.buffer_len), Ok);
        Some(Completion { slot, result: outcome.and_then(len) })
    }
}

impl Drop for Batch<'_> {
    fn drop(&mut self) {
        while let Ok(Some(_)) = self.wait() {}
        if let Some(end) = self.end.take().filter(|_| !self.connection.peer().is_forked()) {
            self.connection.return_queue(end);
        }
    }
}

impl std::fmt::Debug for Batch<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Batch").field("started", &self.started.len()).finish_non_exhaustive()
    }
}
