//! What the logs need of the memory that they lie in.

use std::io;
use std::rc::Rc;

use format::write_log::parts;

/// A log that can be read, though its writer may be changing it or may have cut it short.
pub trait LogSource {
    /// Copies bytes out.
    fn read(&self, offset: usize, into: &mut [u8]) -> io::Result<()>;

    /// The bytes themselves, if they are mapped for good. Their writer can change them at any time,
    /// so they may be copied but not parsed.
    fn lend(&self, _offset: usize, _len: usize) -> Option<&[u8]> {
        None
    }

    /// Reads from `position` of a circle of `capacity`.
    fn read_around(&self, capacity: usize, position: u64, into: &mut [u8]) -> io::Result<()> {
        parts(capacity, position, into.len())
            .try_for_each(|(offset, bytes)| self.read(offset, &mut into[bytes]))
    }
}

/// Memory that holds a log. Until the next fence, a crash may keep any of the aligned eight-byte
/// words that were stored, and lose the others.
pub trait Persistent: LogSource {
    /// The size in bytes.
    fn capacity(&self) -> usize;

    /// Copies bytes in, and starts them on their way to the medium.
    fn store(&self, offset: usize, bytes: &[u8]);

    /// Waits until this thread's stores are durable, and visible to other processes.
    fn fence(&self) -> io::Result<()>;
}

/// The place where one file system's persistent logs are kept.
pub trait LogStore {
    /// Names the place for people.
    fn name(&self) -> String;

    /// The runtime's own file, if there is one. All that can be read of it has been made durable,
    /// so that a second recovery finds no less than the first.
    fn open_own(&self) -> io::Result<Option<Rc<dyn Persistent>>>;

    /// Makes the runtime's own file, of `len` zeros, durably. There is none before.
    fn create_own(&self, len: usize) -> io::Result<Rc<dyn Persistent>>;

    /// A client's write log, if it is there, made durable likewise.
    fn open_log(&self, id: u64) -> io::Result<Option<Rc<dyn LogSource>>>;

    /// Has a client's write log deleted, without blocking.
    fn remove_log(&self, id: u64);

    /// Deletes the runtime's own file and every write log.
    fn clear(&self) -> io::Result<()>;
}
