//! The kernel's requests. Each is answered by the call to the runtime that its method here names,
//! or else by a method of an open file.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use format::xattrs::{self, Request as Xattr};
use format::{BLOCK_BYTES, Capacity, DirEntry, Ino, Kind, MAX_NAME, Node, Rename, SetAttrs, Stat};
use fuser::*;
use libfs::frontend::{Connection, IOCTL_MAPPED, IOCTL_TICKET};
use protocol::queue::{Call, Entry, MountCall, TICKET_PREFIX, WINDOW_BYTES};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use rustix::io::Errno as Os;
use serde::de::DeserializeOwned;
use slab::Slab;

use crate::Options;
use crate::convert::{errno, file_attr, file_type, times};
use crate::files::{Files, OpenFile};
use crate::listing::Listing;
use crate::locks::{self, Locks};
use crate::notices::Invalidator;
use crate::sync::locked;

/// How long the kernel may cache a name or attributes. A notice tells it of any change meanwhile.
const CACHED: Duration = Duration::from_secs(60);
/// A notice can overtake the reply that first tells the kernel of an inode, and is then lost. So
/// only `getattr` lets the kernel cache attributes.
const UNCACHED: Duration = Duration::ZERO;

const SEEK_DATA: i32 = 3;

pub struct Handler {
    runtime: Arc<Connection>,
    invalidator: Invalidator,
    /// Without these the kernel keeps the locks.
    locks: Option<Locks>,
    /// How long the kernel caches a name or attributes.
    ttl: Duration,
    options: Options,
    files: Files,
    listings: Mutex<Slab<Arc<Mutex<Listing>>>>,
}

/// Counts a request, and replies with its error or else as the last argument says.
macro_rules! answer {
    ($handler:ident, $reply:ident, $result:expr, |$value:pat_param| $then:expr) => {{
        $handler.options.requests.fetch_add(1, Relaxed);
        match $result {
            Ok($value) => $then,
            Err(error) => $reply.error(errno(error)),
        }
    }};
}

fn entry(dir: INodeNo, name: &OsStr) -> Entry<'_> {
    (Ino(dir.0), name.as_bytes())
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags.cast_unsigned())
}

impl Handler {
    pub fn new(
        runtime: Arc<Connection>,
        invalidator: Invalidator,
        locks: Option<Locks>,
        options: Options,
    ) -> Handler {
        // In a cluster a lease could not move to another node before the kernel had dropped its cache,
        // and the kernel may be waiting for that very lease.
        let ttl = if options.clustered { UNCACHED } else { CACHED };
        Handler {
            runtime,
            invalidator,
            locks,
            ttl,
            options,
            files: Files::default(),
            listings: Mutex::default(),
        }
    }

    fn call<Reply: DeserializeOwned>(&self, call: MountCall<'_>) -> io::Result<Reply> {
        self.runtime.call(Call::Mount(call))
    }

    fn reply_entry(&self, found: io::Result<Stat>, reply: ReplyEntry) {
        answer!(self, reply, found, |stat| {
            reply.entry_with_ttls(&UNCACHED, &self.ttl, &file_attr(stat), Generation(0))
        });
    }

    fn reply_empty(&self, result: io::Result<()>, reply: ReplyEmpty) {
        answer!(self, reply, result, |()| reply.ok());
    }

    fn open_file(
        &self,
        req: &Request,
        ino: Ino,
        flags: i32,
    ) -> io::Result<(FileHandle, FopenFlags)> {
        let by_root = req.uid() == Some(0);
        let (number, handle) =
            self.files.open(&self.runtime, ino, open_flags(flags), by_root, &self.options)?;
        let mut how = FopenFlags::empty();
        how.set(FopenFlags::FOPEN_KEEP_CACHE, handle.is_cache_valid());
        how.set(FopenFlags::FOPEN_DIRECT_IO, handle.is_direct());
        if !handle.is_direct() {
            handle.cache().inspect_err(|_| drop(self.files.release(number)))?;
        }
        Ok((number, how))
    }

    fn create_file(
        &self,
        req: &Request,
        call: MountCall<'_>,
        flags: i32,
    ) -> io::Result<(Stat, (FileHandle, FopenFlags))> {
        let stat: Stat = self.call(call).map_err(|error| {
            // A client has made it since the kernel looked. This has the kernel look again.
            let raced = error.kind() == io::ErrorKind::AlreadyExists
                && !open_flags(flags).contains(OFlags::EXCL);
            if raced { Os::STALE.into() } else { error }
        })?;
        let opened = self.open_file(req, stat.ino, flags);
        Ok((stat, opened.inspect_err(|_| self.forget(req, INodeNo(stat.ino.0), 1))?))
    }

    /// Writes past the page cache, which a fault can refill meanwhile with what the write replaces.
    fn write_directly(
        &self,
        handle: Arc<OpenFile>,
        offset: u64,
        data: &[u8],
        flags: OFlags,
        reply: ReplyWrite,
    ) {
        if !flags.contains(OFlags::APPEND) {
            handle.protect(offset..offset + data.len() as u64);
        }
        let written = handle.write(offset, data, flags).inspect_err(|_| handle.protect(0..0));
        answer!(self, reply, written, |bytes| {
            let ino = handle.ino();
            let cached = handle.is_cached();
            let len = bytes.end - bytes.start;
            let finish = move || {
                handle.protect(0..0);
                reply.written(len as u32);
            };
            if cached { self.invalidator.pages(ino, bytes, finish) } else { finish() }
        });
    }

    /// Writes what is in the page cache already, at a wrong place if a client has appended too.
    fn write_through(
        &self,
        handle: &OpenFile,
        offset: u64,
        data: &[u8],
        flags: OFlags,
        reply: ReplyWrite,
    ) {
        answer!(self, reply, handle.write(offset, data, flags), |bytes| {
            reply.written((bytes.end - bytes.start) as u32);
            if bytes.start != offset {
                self.invalidator.pages(handle.ino(), offset.min(bytes.start)..u64::MAX, || ());
            }
        });
    }

    fn list(
        &self,
        dir: INodeNo,
        fh: FileHandle,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> io::Result<()> {
        let listing = locked(&self.listings).get(fh.0 as usize).cloned().ok_or(Os::BADF)?;
        if offset < 2 {
            let (stat, _): (Stat, bool) = self.call(MountCall::Stat { ino: Ino(dir.0) })?;
            for (next, ino, name) in
                &[(1, dir.0, "."), (2, stat.attrs.parent.0, "..")][offset as usize..]
            {
                if reply.add(INodeNo(*ino), *next, FileType::Directory, name) {
                    return Ok(());
                }
            }
        }
        let fetch = |after: &[u8]| self.call(MountCall::ReadDir { dir: Ino(dir.0), after });
        locked(&listing).list(offset.saturating_sub(2), fetch, |DirEntry { name, target }, next| {
            !reply.add(
                INodeNo(target.ino.0),
                next + 2,
                file_type(target.kind),
                OsStr::from_bytes(name),
            )
        })
    }

    fn xattrs(&self, ino: INodeNo, request: Xattr<'_>) -> io::Result<Vec<u8>> {
        match request {
            Xattr::Set { value, .. } if value.len() > xattrs::MAX_BYTES => Err(Os::NOSPC.into()),
            _ => self.call(MountCall::Xattrs { ino: Ino(ino.0), request }),
        }
    }

    fn reply_xattr(&self, value: io::Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
        answer!(self, reply, value, |value| match size as usize {
            0 => reply.size(value.len() as u32),
            size if size < value.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&value),
        });
    }
}

impl Filesystem for Handler {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without this a file that bypasses the page cache cannot have shared mappings.
        let is_old = config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_err();
        if is_old && !self.options.clustered && !self.options.page_cache {
            tracing::warn!(
                event = "no_fast_path",
                "this kernel makes the mount use its page cache, so `csdfs run` has no fast path; that needs Linux 6.6"
            );
            self.options.page_cache = true;
        }
        if self.locks.is_some() {
            config
                .add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS)
                .map_err(|_| Os::NOLCK)?;
        }
        for welcome in [InitFlags::FUSE_PARALLEL_DIROPS, InitFlags::FUSE_CACHE_SYMLINKS] {
            let _ = config.add_capabilities(welcome);
        }
        let _ = config.set_max_readahead(WINDOW_BYTES as u32);
        config.set_max_write(WINDOW_BYTES as u32).map(drop).map_err(|_| Os::INVAL.into())
    }

    fn lookup(&self, req: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let hex = name.to_str().and_then(|name| name.strip_prefix(TICKET_PREFIX));
        let ticket =
            hex.and_then(|hex| u128::from_str_radix(hex, 16).ok()).filter(|_| dir == INodeNo::ROOT);
        let redeem = |ticket: u128| {
            self.call(MountCall::Redeem { ticket: ticket.to_be_bytes(), uid: req.uid()? }).ok()
        };
        match ticket.and_then(redeem) {
            Some(stat) => {
                reply.entry(&UNCACHED, &file_attr(stat), Generation(0));
                // The name would keep the file in being for as long as the kernel cached it.
                self.invalidator.root_entry(name.into());
            }
            None => {
                self.reply_entry(self.call(MountCall::Lookup { entry: entry(dir, name) }), reply)
            }
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _ = self.call::<()>(MountCall::Forget { ino: Ino(ino.0), count });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let stat = self.call(MountCall::Stat { ino: Ino(ino.0) });
        answer!(self, reply, stat, |(stat, cacheable)| reply
            .attr(if cacheable { &self.ttl } else { &UNCACHED }, &file_attr(stat)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        len: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        fh: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let [atime, mtime] = times([atime, mtime]);
        let mode = mode.map(|mode| mode as u16 & 0o7777);
        let attrs = SetAttrs { mode, uid, gid, atime, mtime };
        let stat =
            self.call(MountCall::SetAttrs { ino: Ino(ino.0), len, attrs, by_path: fh.is_none() });
        answer!(self, reply, stat, |stat| reply.attr(&UNCACHED, &file_attr(stat)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let text = self.call::<Vec<u8>>(MountCall::ReadLink { ino: Ino(ino.0) });
        answer!(self, reply, text, |text| reply.data(&text));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = Node::new(Kind::from_mode(mode).unwrap_or(Kind::File), mode as u16);
        let call = MountCall::Make {
            entry: entry(dir, name),
            node: Node { device, ..node },
            owner: (owner.uid, owner.gid),
        };
        self.reply_entry(self.call(call), reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = Node::new(Kind::Dir, mode as u16);
        let call = MountCall::Make { entry: entry(dir, name), node, owner: (owner.uid, owner.gid) };
        self.reply_entry(self.call(call), reply);
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let node = Node { text: target.as_os_str().as_bytes(), ..Node::new(Kind::Symlink, 0) };
        let call = MountCall::Make { entry: entry(dir, name), node, owner: (owner.uid, owner.gid) };
        self.reply_entry(self.call(call), reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.reply_entry(
            self.call(MountCall::Link { ino: Ino(ino.0), entry: entry(dir, name) }),
            reply,
        );
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.reply_empty(
            self.call(MountCall::Remove { entry: entry(dir, name), directory: false }),
            reply,
        );
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.reply_empty(
            self.call(MountCall::Remove { entry: entry(dir, name), directory: true }),
            reply,
        );
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = Rename {
            no_replace: flags.contains(RenameFlags::RENAME_NOREPLACE),
            exchange: flags.contains(RenameFlags::RENAME_EXCHANGE),
            whiteout: flags.contains(RenameFlags::RENAME_WHITEOUT),
        };
        let (from, to) = (entry(dir, name), entry(new_dir, new_name));
        let owner = owner.map_or((0, 0), |owner| (owner.uid, owner.gid));
        self.reply_empty(self.call(MountCall::Rename { from, to, how, owner }), reply);
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(self, reply, self.open_file(req, Ino(ino.0), flags.0), |(fh, how)| reply
            .opened(fh, how));
    }

    fn create(
        &self,
        req: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        Owner { uid, gid }: Owner,
        reply: ReplyCreate,
    ) {
        let node = Node::new(Kind::File, mode as u16);
        let call = MountCall::Make { entry: entry(dir, name), node, owner: (uid, gid) };
        answer!(self, reply, self.create_file(req, call, flags), |(stat, (fh, how))| reply
            .created(&UNCACHED, &file_attr(stat), Generation(0), fh, how));
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        caller: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The kernel names the caller of a read unless that is to fill the page cache.
        let handle = self.files.get(fh).and_then(|handle| {
            caller.map_or_else(|| handle.fill_cache(), |_| Ok(())).map(|()| handle)
        });
        answer!(self, reply, handle, |handle| {
            handle.read(offset, len as usize, |read| match read {
                Ok(data) => reply.data(data),
                Err(error) => reply.error(errno(error)),
            })
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        data: &[u8],
        kind: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let flags = open_flags(flags.0);
        let len = data.len() as u32;
        match self.files.get(fh) {
            Ok(handle) if kind.contains(WriteFlags::FUSE_WRITE_CACHE) => {
                answer!(self, reply, handle.write_back(offset, data), |()| reply.written(len));
            }
            Ok(handle) if !handle.is_direct() => {
                self.write_through(&handle, offset, data, flags, reply)
            }
            Ok(handle) => self.write_directly(handle, offset, data, flags, reply),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn getlk(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        match &self.locks {
            Some(locks) => locks.handle(
                locks::request(ino, owner, (first, last), kind),
                fh,
                locks::Reply::Test(reply),
            ),
            None => reply.error(Errno::ENOSYS),
        }
    }

    fn setlk(
        &self,
        req: &Request,
        ino: INodeNo,
        fh: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        match &self.locks {
            Some(locks) => locks.handle(
                locks::request(ino, owner, (first, last), kind),
                fh,
                if waits { locks::Reply::Wait(reply, req.pid()) } else { locks::Reply::Set(reply) },
            ),
            None => reply.error(Errno::ENOSYS),
        }
    }

    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        closer: LockOwner,
        reply: ReplyEmpty,
    ) {
        let _closing = self.locks.as_ref().map(|locks| locks.flush(ino, fh, closer));
        self.reply_empty(self.files.get(fh).and_then(|handle| handle.flush()), reply);
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        fh: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _closing = self.locks.as_ref().map(|locks| locks.release(ino, fh));
        self.reply_empty(self.files.release(fh), reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        self.reply_empty(self.files.get(fh).and_then(|handle| handle.sync()), reply);
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode.cast_unsigned());
        self.reply_empty(
            self.files.get(fh).and_then(|handle| handle.fallocate(offset, len, mode)),
            reply,
        );
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        answer!(self, reply, self.files.get(fh), |handle| {
            let ino = handle.ino();
            let cached = handle.is_cached();
            let offset = offset.cast_unsigned();
            let seek = move || match handle.seek(offset, whence != SEEK_DATA) {
                Ok(found) => reply.offset(found.cast_signed()),
                Err(error) => reply.error(errno(error)),
            };
            // A hole may have been filled through a mapping.
            if cached { self.invalidator.pages(ino, offset..u64::MAX, seek) } else { seek() }
        });
    }

    fn copy_file_range(
        &self,
        _: &Request,
        _: INodeNo,
        source: FileHandle,
        from: u64,
        _: INodeNo,
        target: FileHandle,
        to: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let copy = || self.files.get(target)?.copy_from(&*self.files.get(source)?, from, to, len);
        answer!(self, reply, copy(), |len| reply.written(len));
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        fh: FileHandle,
        flags: IoctlFlags,
        command: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let output = match command {
            // With the page cache there is no fast path.
            _ if flags.contains(IoctlFlags::FUSE_IOCTL_DIR) || self.options.page_cache => {
                Err(Os::NOTTY.into())
            }
            IOCTL_TICKET => self.files.get(fh).and_then(|handle| handle.ticket()).map(Vec::from),
            IOCTL_MAPPED => {
                self.files.get(fh).and_then(|handle| handle.fill_cache()).map(|()| Vec::new())
            }
            _ => Err(Os::NOTTY.into()),
        };
        answer!(self, reply, output, |output| reply.ioctl(0, &output));
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let mut listings = locked(&self.listings);
        let opened = Listing::numbered(listings.vacant_key(), &self.options.memory)
            .map(|listing| listings.insert(Arc::new(listing.into())));
        drop(listings);
        answer!(self, reply, opened, |number| reply
            .opened(FileHandle(number as u64), FopenFlags::empty()));
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        fh: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        answer!(self, reply, self.list(dir, fh, offset, &mut reply), |()| reply.ok());
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        locked(&self.listings).try_remove(fh.0 as usize);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, dir: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.reply_empty(self.call(MountCall::SyncDir { dir: Ino(dir.0) }), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.reply_empty(self.runtime.call(Call::SyncAll), reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(self, reply, self.runtime.call::<Capacity>(Call::Capacity), |it| {
            let total = it.total_bytes / BLOCK_BYTES;
            let free = it.free_bytes / BLOCK_BYTES;
            let block = BLOCK_BYTES as u32;
            reply.statfs(
                total,
                free,
                free,
                it.total_files,
                it.free_files,
                block,
                MAX_NAME as u32,
                block,
            );
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        self.reply_xattr(self.xattrs(ino, Xattr::Get { name: name.as_bytes() }), size, reply);
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let shown = |name: &&[u8]| req.uid() == Some(0) || !name.starts_with(b"trusted.");
        let names = self.xattrs(ino, Xattr::List).map(|all| {
            all.split_inclusive(|&byte| byte == 0).filter(shown).flatten().copied().collect()
        });
        self.reply_xattr(names, size, reply);
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_truncate(flags.cast_unsigned());
        let exists = (!flags.is_empty()).then_some(flags.contains(XattrFlags::REPLACE));
        self.reply_empty(
            self.xattrs(ino, Xattr::Set { name: name.as_bytes(), value, exists }).map(drop),
            reply,
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.reply_empty(
            self.xattrs(ino, Xattr::Remove { name: name.as_bytes() }).map(drop),
            reply,
        );
    }
}
