//! The kernel's open files.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use format::Ino;
use fuser::FileHandle;
use libfs::File;
use libfs::frontend::{self, Mount};
use protocol::queue::{Call, MountCall, Purpose, Ticket, WINDOW_BYTES};
use rustc_hash::FxHashMap;
use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use slab::Slab;

/// The most that one `copy_file_range` moves, so that it does not keep a thread for long.
const LONGEST_COPY: u64 = 16 << 20;

/// The kernel's own flag on an open by `exec`.
const EXECUTE: OFlags = OFlags::from_bits_retain(0x20);

pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub struct Files(Mutex<Table>);

#[derive(Default)]
struct Table {
    handles: Slab<Arc<Handle>>,
    /// For each open inode, its handles and whether the kernel may cache its pages.
    inodes: FxHashMap<Ino, (usize, Arc<Cached>)>,
}

#[derive(Default)]
struct Cached {
    /// Set before the runtime is told, and so before any page is read.
    asked: AtomicBool,
    granted: AtomicBool,
    /// The kernel has asked for a page, so an open has dropped those of earlier times.
    fresh: AtomicBool,
    /// The bytes of the write under way, which a page that is written back must not undo. The kernel
    /// lets a file have one write at a time.
    shield: Mutex<Range<u64>>,
}

pub struct Handle {
    pub ino: Ino,
    pub file: File,
    /// Its reads and writes go past the page cache.
    pub is_direct: bool,
    write_back: OnceLock<File>,
    mount: Mount,
    writable: bool,
    has_ticket: AtomicBool,
    cached: Arc<Cached>,
}

impl Files {
    pub fn open(
        &self,
        mount: &Mount,
        ino: Ino,
        flags: OFlags,
        by_root: bool,
        options: &crate::Options,
    ) -> io::Result<(FileHandle, Arc<Handle>)> {
        let writable = flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        let file = mount.open(
            ino,
            Purpose::Program { read: !flags.contains(OFlags::WRONLY), write: writable, by_root },
        )?;
        let mut table = locked(&self.0);
        let (count, cached) = table.inodes.entry(ino).or_default();
        *count += 1;
        // Each mapping of a direct handle empties the page cache, for every process that maps the file.
        // Appends stay direct, since only the runtime knows where they land.
        let mapped =
            cached.fresh.load(SeqCst) && !flags.contains(OFlags::APPEND) && !options.clustered;
        let is_direct = !(options.page_cache || mapped || flags.contains(EXECUTE));
        let (mount, cached) = (mount.clone(), cached.clone());
        let handle = Arc::new(Handle {
            ino,
            file,
            is_direct,
            write_back: OnceLock::new(),
            mount,
            writable,
            has_ticket: false.into(),
            cached,
        });
        Ok((FileHandle(table.handles.insert(handle.clone()) as u64), handle))
    }

    pub fn get(&self, number: FileHandle) -> io::Result<Arc<Handle>> {
        Ok(locked(&self.0).handles.get(number.0 as usize).cloned().ok_or(Errno::BADF)?)
    }

    /// The runtime hears of it last, so it never forgets a page cache that is remembered here.
    pub fn release(&self, number: FileHandle) -> io::Result<()> {
        let mut table = locked(&self.0);
        let handle = table.handles.try_remove(number.0 as usize).ok_or(Errno::BADF)?;
        let (count, _) = table.inodes.get_mut(&handle.ino).expect("an open inode is listed");
        *count -= 1;
        if *count == 0 {
            table.inodes.remove(&handle.ino);
        }
        drop(table);
        Ok(())
    }
}

impl Handle {
    pub fn is_cached(&self) -> bool {
        self.cached.asked.load(SeqCst)
    }

    /// Whether what the kernel caches has been kept right.
    pub fn is_kept_right(&self) -> bool {
        self.cached.fresh.load(SeqCst)
    }

    /// Comes before the kernel gets a page through an open descriptor.
    pub fn fill_cache(&self) -> io::Result<()> {
        self.cache().map(|()| self.cached.fresh.store(true, SeqCst))
    }

    /// Has the runtime keep the kernel's pages of the file right.
    pub fn cache(&self) -> io::Result<()> {
        if !self.cached.granted.load(SeqCst) {
            self.cached.asked.store(true, SeqCst);
            self.mount.call_on::<()>(&self.file, |file| Call::Mount(MountCall::Cache { file }))?;
            self.cached.granted.store(true, SeqCst);
        }
        Ok(())
    }

    pub fn ticket(&self) -> io::Result<Ticket> {
        self.has_ticket.store(true, SeqCst);
        self.mount.ticket(&self.file)
    }

    pub fn flush(&self) -> io::Result<()> {
        if !self.writable && !self.has_ticket.load(SeqCst) {
            return Ok(());
        }
        self.mount.call_on(&self.file, |file| Call::Mount(MountCall::Flush { file }))
    }

    /// Keeps pages that are written back off `bytes`, until the next call.
    pub fn shield(&self, bytes: Range<u64>) {
        *locked(&self.cached.shield) = bytes;
    }

    pub fn write_back(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let shield = locked(&self.cached.shield);
        let file = match self.write_back.get() {
            Some(file) => file,
            None => {
                let file = self.mount.open(self.ino, Purpose::WriteBack)?;
                self.write_back.get_or_init(|| file)
            }
        };
        let within = |at: u64| at.saturating_sub(offset).min(data.len() as u64) as usize;
        let (before, after) = (within(shield.start), within(shield.end));
        file.write_all_at(&data[..before], offset)?;
        file.write_all_at(&data[after..], offset + after as u64)
    }

    /// Gives the bytes that it wrote. The kernel's offset for an append may be out of date.
    pub fn write(&self, offset: u64, data: &[u8], flags: OFlags) -> io::Result<Range<u64>> {
        let (len, end) = match flags.contains(OFlags::APPEND) {
            true => frontend::append(&self.file, data)?,
            false => self.file.write_at(data, offset).map(|len| (len, offset + len as u64))?,
        };
        // `O_SYNC` includes the bit of `O_DSYNC`.
        if flags.intersects(OFlags::SYNC) {
            self.file.sync_all()?;
        }
        Ok(end - len as u64..end)
    }

    pub fn fallocate(&self, offset: u64, len: u64, mode: FallocateFlags) -> io::Result<()> {
        let keep_size = mode.contains(FallocateFlags::KEEP_SIZE);
        let (punch, allocate) = match mode - FallocateFlags::KEEP_SIZE {
            FallocateFlags::PUNCH_HOLE => (true, false),
            FallocateFlags::ZERO_RANGE => (true, true),
            other if other.is_empty() => (false, true),
            _ => return Err(Errno::OPNOTSUPP.into()),
        };
        if punch {
            self.file.punch_hole(offset, len)?;
        }
        if allocate {
            self.mount.call_on::<()>(&self.file, |file| Call::Allocate {
                file,
                offset,
                len,
                keep_size,
            })?;
        }
        Ok(())
    }

    /// Gives the number of bytes copied.
    pub fn copy_from(&self, source: &Handle, from: u64, to: u64, len: u64) -> io::Result<u32> {
        let len = len.min(LONGEST_COPY) as usize;
        let (mut buffer, mut done) = (vec![0; len.min(WINDOW_BYTES)], 0);
        while done < len {
            let (part, at) = (&mut buffer[..WINDOW_BYTES.min(len - done)], done as u64);
            let read = source.file.read_at(part, from + at);
            match read.and_then(|read| self.file.write_at(&part[..read], to + at)) {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(moved) => done += moved,
            }
        }
        Ok(done as u32)
    }
}
