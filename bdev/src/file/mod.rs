//! A file or a block device, through io_uring and past the page cache where the kernel allows.
//!
//! `queue` bounds the requests in flight, and hands them to `uring` or, where that is refused, to the
//! threads of `workers`. `transfer` carries one request through short and interrupted system calls.

mod discard;
mod lock;
mod queue;
#[cfg(test)]
mod tests;
mod transfer;
mod uring;
mod workers;

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;
use std::rc::Rc;

use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl, fstatfs};

use crate::device::check_range;
use crate::{ALIGN, Bdev, Buf, BufMut, Completer, Info, Io};
use discard::Discarder;
pub use lock::{Access, lock_device};
use queue::{Engine, Queue};
use reactor::{Handle, Poller};
use transfer::{Transfer, Work};
use uring::Uring;
use workers::Workers;

/// The `statfs` types of tmpfs, ramfs and hugetlbfs.
const IN_MEMORY: [u32; 3] = [0x0102_1994, 0x8584_58f6, 0x9584_58f6];

/// A locked file or block device. Dropping it waits for the operations in flight.
pub struct FileDevice {
    info: Info,
    notices: Vec<String>,
    queue: RefCell<Queue>,
    /// Only a block device has one. A hole in a file would make the next write there allocate, and
    /// an `fsync` wait for the metadata of the file system under it.
    discarder: Option<RefCell<Discarder>>,
}

impl FileDevice {
    /// Opens `path` under the lock of [`lock_device`]. A last partial block is left out.
    pub fn open(reactor: &Handle, path: &Path, access: Access) -> io::Result<Rc<FileDevice>> {
        FileDevice::open_with(reactor, path, access, bypass_cache, Uring::new)
    }

    /// Takes the two steps that a kernel may refuse as arguments, so that tests can refuse them.
    fn open_with(
        reactor: &Handle,
        path: &Path,
        access: Access,
        direct: fn(&File) -> io::Result<()>,
        uring: fn(&Handle, File) -> io::Result<Uring>,
    ) -> io::Result<Rc<FileDevice>> {
        let mut file = lock_device(path, access)?;
        let size = file.seek(SeekFrom::End(0))? / ALIGN as u64 * ALIGN as u64;
        // The node of a block device is on a tmpfs too, which says nothing of the device.
        let volatile =
            file.metadata()?.is_file() && IN_MEMORY.contains(&(fstatfs(&file)?.f_type as u32));
        let mut notices = Vec::new();
        if let Err(error) = direct(&file) {
            notices.push(format!("O_DIRECT is refused ({error}); using the page cache"));
            use_cache(&file)?;
        }
        let discarder = match file.metadata()?.file_type().is_block_device() {
            true => Some(Discarder::new(reactor, file.try_clone()?)?.into()),
            false => None,
        };
        let engine: Box<dyn Engine> = match uring(reactor, file.try_clone()?) {
            Ok(uring) => Box::new(uring),
            Err(error) => {
                notices.push(format!("io_uring is refused ({error}); using worker threads"));
                Box::new(Workers::new(reactor, file)?)
            }
        };
        let info = Info { name: path.display().to_string(), size, volatile };
        let queue = Queue::new(engine).into();
        let device = Rc::new(FileDevice { info, notices, queue, discarder });
        reactor.add_poller(Rc::<FileDevice>::downgrade(&device));
        Ok(device)
    }

    /// One line for each fallback taken.
    pub fn notices(&self) -> &[String] {
        &self.notices
    }

    fn start<T>(&self, offset: u64, len: usize, work: impl FnOnce(Completer<T>) -> Work) -> Io<T> {
        if let Err(error) = check_range(self.info.size, offset, len) {
            return Io::ready(Err(error));
        }
        let (completer, io) = Io::pending();
        self.queue.borrow_mut().push(Transfer::new(offset, work(completer)));
        io
    }
}

fn bypass_cache(file: &File) -> io::Result<()> {
    fcntl_setfl(file, fcntl_getfl(file)? | OFlags::DIRECT)?;
    // The flag may be accepted where transfers of our size and alignment are not. Any other error
    // is for whoever needs the block.
    match file.read_at(&mut crate::allocate(ALIGN)?, 0) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Err(error),
        _ => Ok(()),
    }
}

/// After a failed write-back Linux keeps pages that never reached the medium, marked clean.
/// Recovery must not take those for durable, so they are dropped.
fn use_cache(file: &File) -> io::Result<()> {
    fcntl_setfl(file, fcntl_getfl(file)? - OFlags::DIRECT)?;
    // Dirty pages cannot be dropped. A failure here concerns the last holder's unflushed writes.
    let _ = file.sync_data();
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

impl Bdev for FileDevice {
    fn info(&self) -> Info {
        self.info.clone()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.start(offset, into.len(), |completer| Work::Read(into, completer))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        let parts = parts.iter().filter(|part| !part.is_empty()).cloned().collect();
        self.start(offset, len, |completer| Work::Write(parts, completer))
    }

    fn flush(&self) -> Io<()> {
        self.start(0, 0, Work::Flush)
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        match (check_range(self.info.size, offset, len as usize), &self.discarder) {
            (Ok(()), Some(discarder)) if len > 0 => discarder.borrow_mut().start(offset, len),
            (checked, _) => Io::ready(checked),
        }
    }
}

impl Poller for FileDevice {
    fn poll(&self) -> bool {
        let discarded = self.discarder.as_ref().is_some_and(|own| own.borrow_mut().poll());
        self.queue.borrow_mut().poll() || discarded
    }

    fn may_sleep(&self) -> bool {
        !self.queue.borrow().has_unstarted()
    }
}
