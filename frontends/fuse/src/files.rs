//! The kernel's open files.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};

use format::Ino;
use fuser::FileHandle;
use libfs::frontend::{Connection, Handle};
use protocol::queue::{Call, MountCall, Purpose, Ticket, WINDOW_BYTES};
use rustc_hash::FxHashMap;
use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use slab::Slab;

use crate::Options;
use crate::sync::locked;

/// The most that one `copy_file_range` moves, so that it does not keep a thread for long.
const LONGEST_COPY: u64 = 16 << 20;

/// The kernel's own flag on an open by `exec`.
const EXECUTE: OFlags = OFlags::from_bits_retain(0x20);

#[derive(Default)]
pub struct Files(Mutex<Table>);

#[derive(Default)]
struct Table {
    handles: Slab<Arc<OpenFile>>,
    /// For each open inode, its handles and whether the kernel may cache its pages.
    inodes: FxHashMap<Ino, (usize, Arc<PageCache>)>,
}

/// The state of the kernel's page cache for one inode.
#[derive(Default)]
struct PageCache {
    /// Set before the runtime is told, and so before any page is read.
    asked: AtomicBool,
    granted: AtomicBool,
    /// The kernel has asked for a page, so an open has dropped those of earlier times.
    fresh: AtomicBool,
    /// The bytes of the write under way, which a page that is written back must not undo. The kernel
    /// lets a file have one write at a time.
    protected: Mutex<Range<u64>>,
}

/// What one of the kernel's file handles stands for.
pub struct OpenFile {
    file: Handle,
    is_direct: bool,
    /// The same file, opened for the kernel's dirty pages when the first one comes.
    write_back: OnceLock<Handle>,
    writable: bool,
    has_ticket: AtomicBool,
    cached: Arc<PageCache>,
}

/// Opens a regular file in the runtime.
pub fn open(runtime: &Arc<Connection>, ino: Ino, purpose: Purpose) -> io::Result<Handle> {
    let opened = runtime.call(Call::Mount(MountCall::Open { ino, purpose }))?;
    Ok(Handle::unleased(runtime, opened))
}

impl Files {
    pub fn open(
        &self,
        runtime: &Arc<Connection>,
        ino: Ino,
        flags: OFlags,
        by_root: bool,
        options: &Options,
    ) -> io::Result<(FileHandle, Arc<OpenFile>)> {
        let read = !flags.contains(OFlags::WRONLY);
        let write = flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        let file = open(runtime, ino, Purpose::Program { read, write, by_root })?;
        let mut table = locked(&self.0);
        let (count, cached) = table.inodes.entry(file.opened().ino).or_default();
        *count += 1;
        // Each mapping of a direct handle empties the page cache, for every process that maps the file.
        // Appends stay direct, since only the runtime knows where they land.
        let mapped =
            cached.fresh.load(SeqCst) && !flags.contains(OFlags::APPEND) && !options.clustered;
        let handle = Arc::new(OpenFile {
            file,
            is_direct: !(options.page_cache || mapped || flags.contains(EXECUTE)),
            write_back: OnceLock::new(),
            writable: write,
            has_ticket: false.into(),
            cached: cached.clone(),
        });
        Ok((FileHandle(table.handles.insert(handle.clone()) as u64), handle))
    }

    pub fn get(&self, number: FileHandle) -> io::Result<Arc<OpenFile>> {
        Ok(locked(&self.0).handles.get(number.0 as usize).cloned().ok_or(Errno::BADF)?)
    }

    /// The runtime hears of it last, so it never forgets a page cache that is remembered here.
    pub fn release(&self, number: FileHandle) -> io::Result<()> {
        let mut table = locked(&self.0);
        let handle = table.handles.try_remove(number.0 as usize).ok_or(Errno::BADF)?;
        let (count, _) = table.inodes.get_mut(&handle.ino()).expect("an open inode is listed");
        *count -= 1;
        if *count == 0 {
            table.inodes.remove(&handle.ino());
        }
        drop(table);
        Ok(())
    }
}

impl OpenFile {
    pub fn ino(&self) -> Ino {
        self.file.opened().ino
    }

    /// Whether its reads and writes bypass the page cache.
    pub fn is_direct(&self) -> bool {
        self.is_direct
    }

    /// Whether the kernel may have pages of the file.
    pub fn is_cached(&self) -> bool {
        self.cached.asked.load(SeqCst)
    }

    /// Whether the runtime has invalidated the kernel's pages at every change, so that they can stay.
    pub fn is_cache_valid(&self) -> bool {
        self.cached.fresh.load(SeqCst)
    }

    /// Comes before the kernel gets a page through an open descriptor.
    pub fn fill_cache(&self) -> io::Result<()> {
        self.cache().map(|()| self.cached.fresh.store(true, SeqCst))
    }

    /// Has the runtime invalidate the kernel's pages of the file whenever a client changes it.
    pub fn cache(&self) -> io::Result<()> {
        if !self.cached.granted.load(SeqCst) {
            self.cached.asked.store(true, SeqCst);
            self.file.call::<()>(|file| Call::Mount(MountCall::Cache { file }))?;
            self.cached.granted.store(true, SeqCst);
        }
        Ok(())
    }

    pub fn ticket(&self) -> io::Result<Ticket> {
        self.has_ticket.store(true, SeqCst);
        self.file.call(|file| Call::Mount(MountCall::Ticket { file }))
    }

    pub fn flush(&self) -> io::Result<()> {
        if !self.writable && !self.has_ticket.load(SeqCst) {
            return Ok(());
        }
        self.file.call(|file| Call::Mount(MountCall::Flush { file }))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    /// Reads up to a window's worth, and lends it to `take` without a copy.
    pub fn read(&self, offset: u64, len: usize, take: impl FnOnce(io::Result<&[u8]>)) {
        self.file.read_in_place(offset, len, take);
    }

    /// The first hole, or else the first data, from `offset` on.
    pub fn seek(&self, offset: u64, hole: bool) -> io::Result<u64> {
        self.file.call(|file| Call::Seek { file, offset, hole })
    }

    /// Keeps pages that are written back off `bytes`, until the next call.
    pub fn protect(&self, bytes: Range<u64>) {
        *locked(&self.cached.protected) = bytes;
    }

    pub fn write_back(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let protected = locked(&self.cached.protected);
        let file = match self.write_back.get() {
            Some(file) => file,
            None => {
                let file = open(self.file.connection(), self.ino(), Purpose::WriteBack)?;
                self.write_back.get_or_init(|| file)
            }
        };
        let within = |at: u64| at.saturating_sub(offset).min(data.len() as u64) as usize;
        let (before, after) = (within(protected.start), within(protected.end));
        file.write_all_at(&data[..before], offset)?;
        file.write_all_at(&data[after..], offset + after as u64)
    }

    /// Gives the bytes that it wrote. The kernel's offset for an append may be out of date.
    pub fn write(&self, offset: u64, data: &[u8], flags: OFlags) -> io::Result<Range<u64>> {
        let mut end = 0;
        let len = match flags.contains(OFlags::APPEND) {
            true => self.file.write(data, &mut end, true)?,
            false => self.file.write_at(data, offset).inspect(|&len| end = offset + len as u64)?,
        };
        // `O_SYNC` includes the bit of `O_DSYNC`.
        if flags.intersects(OFlags::SYNC) {
            self.file.sync()?;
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
            self.file.call::<()>(|file| Call::Punch { file, offset, len })?;
        }
        if allocate {
            self.file.call::<()>(|file| Call::Allocate { file, offset, len, keep_size })?;
        }
        Ok(())
    }

    /// Gives the number of bytes copied.
    pub fn copy_from(&self, source: &OpenFile, from: u64, to: u64, len: u64) -> io::Result<u32> {
        let len = len.min(LONGEST_COPY) as usize;
        let mut buffer = vec![0; len.min(WINDOW_BYTES)];
        let mut done = 0;
        while done < len {
            let part = &mut buffer[..WINDOW_BYTES.min(len - done)];
            let at = done as u64;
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
