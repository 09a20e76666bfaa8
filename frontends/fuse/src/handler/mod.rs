//! Serving the kernel: the mount's state, and the requests that are more than one call to the runtime.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use format::xattrs::{self, Request as Xattr};
use format::{BLOCK_BYTES, DirEntry, Ino, Kind, MAX_NAME, Node, Rename, SetAttrs, Stat};
use fuser::*;
use libfs::frontend::{IOCTL_MAPPED, IOCTL_TICKET, Mount};
use protocol::queue::{Entry, MountCall, TICKET_PREFIX, WINDOW_BYTES};
use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use rustix::io::Errno as Os;
use slab::Slab;

use crate::Options;
use crate::attrs::{file_attr, file_type, times};
use crate::files::{Files, Handle, locked};
use crate::listing::Listing;
use crate::locks::{self, Locks};
use crate::notices::Scrubber;

/// The kernel is told of every change meanwhile.
const KEPT: Duration = Duration::from_secs(60);
/// A notice can overtake the reply that first tells the kernel of an inode, and is then lost. So
/// only `getattr` lets it keep attributes.
const NOT_KEPT: Duration = Duration::ZERO;

const SEEK_DATA: i32 = 3;

pub struct Handler {
    mount: Mount,
    scrubber: Scrubber,
    /// Without these the kernel keeps the locks.
    locks: Option<Locks>,
    /// How long the kernel keeps a name or attributes.
    kept: Duration,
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

// After the macro, which it uses.
mod requests;

pub fn errno(error: io::Error) -> Errno {
    error.raw_os_error().map_or(Errno::ENOTCONN, Errno::from_i32)
}

fn entry(dir: INodeNo, name: &OsStr) -> Entry<'_> {
    (Ino(dir.0), name.as_bytes())
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags.cast_unsigned())
}

impl Handler {
    pub fn new(
        mount: Mount,
        scrubber: Scrubber,
        locks: Option<Locks>,
        options: Options,
    ) -> Handler {
        // A lease could not move before the kernel had let go, and the kernel may be waiting for that lease.
        let kept = if options.clustered { NOT_KEPT } else { KEPT };
        Handler {
            mount,
            scrubber,
            locks,
            kept,
            options,
            files: Files::default(),
            listings: Mutex::default(),
        }
    }

    fn introduce(&self, call: MountCall<'_>, reply: ReplyEntry) {
        answer!(self, reply, self.mount.call(call), |stat| reply.entry_with_ttls(
            &NOT_KEPT,
            &self.kept,
            &file_attr(stat),
            Generation(0)
        ));
    }

    fn make(&self, entry: Entry<'_>, node: Node<'_>, Owner { uid, gid }: Owner, reply: ReplyEntry) {
        self.introduce(MountCall::Make { entry, node, owner: (uid, gid) }, reply);
    }

    fn done(&self, result: io::Result<()>, reply: ReplyEmpty) {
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
            self.files.open(&self.mount, ino, open_flags(flags), by_root, &self.options)?;
        let mut how = FopenFlags::empty();
        how.set(FopenFlags::FOPEN_KEEP_CACHE, handle.is_kept_right());
        how.set(FopenFlags::FOPEN_DIRECT_IO, handle.is_direct);
        if !handle.is_direct {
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
        let stat: Stat = self.mount.call(call).map_err(|error| {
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
        handle: Arc<Handle>,
        offset: u64,
        data: &[u8],
        flags: OFlags,
        reply: ReplyWrite,
    ) {
        if !flags.contains(OFlags::APPEND) {
            handle.shield(offset..offset + data.len() as u64);
        }
        let written = handle.write(offset, data, flags).inspect_err(|_| handle.shield(0..0));
        answer!(self, reply, written, |bytes| {
            let (ino, cached, len) = (handle.ino, handle.is_cached(), bytes.end - bytes.start);
            let finish = move || {
                handle.shield(0..0);
                reply.written(len as u32);
            };
            if cached { self.scrubber.pages(ino, bytes, finish) } else { finish() }
        });
    }

    /// Writes what is in the page cache already, at a wrong place if a client has appended too.
    fn write_through(
        &self,
        handle: &Handle,
        offset: u64,
        data: &[u8],
        flags: OFlags,
        reply: ReplyWrite,
    ) {
        answer!(self, reply, handle.write(offset, data, flags), |bytes| {
            reply.written((bytes.end - bytes.start) as u32);
            if bytes.start != offset {
                self.scrubber.pages(handle.ino, offset.min(bytes.start)..u64::MAX, || ());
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
            let (stat, _): (Stat, bool) = self.mount.call(MountCall::Stat { ino: Ino(dir.0) })?;
            for (next, ino, name) in
                &[(1, dir.0, "."), (2, stat.attrs.parent.0, "..")][offset as usize..]
            {
                if reply.add(INodeNo(*ino), *next, FileType::Directory, name) {
                    return Ok(());
                }
            }
        }
        let fetch = |after: &[u8]| self.mount.call(MountCall::ReadDir { dir: Ino(dir.0), after });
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
            _ => self.mount.call(MountCall::Xattrs { ino: Ino(ino.0), request }),
        }
    }

    fn sized(&self, value: io::Result<Vec<u8>>, size: u32, reply: ReplyXattr) {
        answer!(self, reply, value, |value| match size as usize {
            0 => reply.size(value.len() as u32),
            size if size < value.len() => reply.error(Errno::ERANGE),
            _ => reply.data(&value),
        });
    }
}
