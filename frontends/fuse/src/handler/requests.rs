//! FUSE's requests.

use super::*;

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
            self.mount
                .call(MountCall::Redeem { ticket: ticket.to_be_bytes(), uid: req.uid()? })
                .ok()
        };
        match ticket.and_then(redeem) {
            Some(stat) => {
                reply.entry(&NOT_KEPT, &file_attr(stat), Generation(0));
                // The name would keep the file in being for as long as the kernel cached it.
                self.scrubber.root_entry(name.into());
            }
            None => self.introduce(MountCall::Lookup { entry: entry(dir, name) }, reply),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        let _ = self.mount.call::<()>(MountCall::Forget { ino: Ino(ino.0), count });
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let stat = self.mount.call(MountCall::Stat { ino: Ino(ino.0) });
        answer!(self, reply, stat, |(stat, kept)| reply
            .attr(if kept { &self.kept } else { &NOT_KEPT }, &file_attr(stat)));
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
        let ([atime, mtime], mode) = (times([atime, mtime]), mode.map(|mode| mode as u16 & 0o7777));
        let attrs = SetAttrs { mode, uid, gid, atime, mtime };
        let stat = self.mount.call(MountCall::SetAttrs {
            ino: Ino(ino.0),
            len,
            attrs,
            by_path: fh.is_none(),
        });
        answer!(self, reply, stat, |stat| reply.attr(&NOT_KEPT, &file_attr(stat)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let text = self.mount.call::<Vec<u8>>(MountCall::ReadLink { ino: Ino(ino.0) });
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
        self.make(entry(dir, name), Node { device, ..node }, owner, reply);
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
        self.make(entry(dir, name), Node::new(Kind::Dir, mode as u16), owner, reply);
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
        self.make(entry(dir, name), node, owner, reply);
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.introduce(MountCall::Link { ino: Ino(ino.0), entry: entry(dir, name) }, reply);
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(
            self.mount.call(MountCall::Remove { entry: entry(dir, name), directory: false }),
            reply,
        );
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(
            self.mount.call(MountCall::Remove { entry: entry(dir, name), directory: true }),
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
        self.done(self.mount.call(MountCall::Rename { from, to, how, owner }), reply);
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
            .created(&NOT_KEPT, &file_attr(stat), Generation(0), fh, how));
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
        answer!(self, reply, handle, |handle| self.mount.read(
            &handle.file,
            offset,
            len as usize,
            |read| match read {
                Ok(data) => reply.data(data),
                Err(error) => reply.error(errno(error)),
            }
        ));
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
        let (flags, len) = (open_flags(flags.0), data.len() as u32);
        match self.files.get(fh) {
            Ok(handle) if kind.contains(WriteFlags::FUSE_WRITE_CACHE) => {
                answer!(self, reply, handle.write_back(offset, data), |()| reply.written(len));
            }
            Ok(handle) if !handle.is_direct => {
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
        self.done(self.files.get(fh).and_then(|handle| handle.flush()), reply);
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
        self.done(self.files.release(fh), reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        self.done(self.files.get(fh).and_then(|handle| handle.file.sync_all()), reply);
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
        self.done(self.files.get(fh).and_then(|handle| handle.fallocate(offset, len, mode)), reply);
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
            let (ino, cached, offset) = (handle.ino, handle.is_cached(), offset.cast_unsigned());
            let seek = move || {
                let file = &handle.file;
                match if whence == SEEK_DATA {
                    file.seek_data(offset)
                } else {
                    file.seek_hole(offset)
                } {
                    Ok(found) => reply.offset(found.cast_signed()),
                    Err(error) => reply.error(errno(error)),
                }
            };
            // A hole may have been filled through a mapping.
            if cached { self.scrubber.pages(ino, offset..u64::MAX, seek) } else { seek() }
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
        self.done(self.mount.call(MountCall::SyncDir { dir: Ino(dir.0) }), reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.done(self.mount.client().sync(), reply);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(self, reply, self.mount.client().statfs(), |it| {
            let (total, free, block) =
                (it.total_bytes / BLOCK_BYTES, it.free_bytes / BLOCK_BYTES, BLOCK_BYTES as u32);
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
        self.sized(self.xattrs(ino, Xattr::Get { name: name.as_bytes() }), size, reply);
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let shown = |name: &&[u8]| req.uid() == Some(0) || !name.starts_with(b"trusted.");
        let names = self.xattrs(ino, Xattr::List).map(|all| {
            all.split_inclusive(|&byte| byte == 0).filter(shown).flatten().copied().collect()
        });
        self.sized(names, size, reply);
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
        self.done(
            self.xattrs(ino, Xattr::Set { name: name.as_bytes(), value, exists }).map(drop),
            reply,
        );
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.done(self.xattrs(ino, Xattr::Remove { name: name.as_bytes() }).map(drop), reply);
    }
}
