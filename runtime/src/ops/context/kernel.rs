//! What an operation has to know of the kernel, when that is its caller or caches its file.

use std::ops::Range;

use format::{Attrs, Ino, Stat};
use rustix::io::Errno;

use super::{Context, Role};
use crate::ops::files::Files;
use crate::ops::permission::STICKY;
use crate::store::stall::Step;

impl Context<'_> {
    /// Checks an inode number that the caller has given. The kernel's must be one that it knows, which
    /// is then sure to exist.
    pub fn check_known(&self, ino: Ino) -> Result<Ino, Errno> {
        if self.role != Role::Kernel || self.around.kernel.knows(ino) {
            Ok(ino)
        } else {
            Err(Errno::STALE)
        }
    }

    /// Checks that the kernel, which has allowed the removal of a name from `dir`, knows its `target`.
    /// If a client has put another file there, the error has the kernel look again.
    pub fn check_removal(&self, dir: &Attrs, target: Ino) -> Result<(), Errno> {
        // It tries only twice, which a busy cluster would use up. The file matters only in a sticky
        // directory.
        if self.around.replication.is_none() || dir.mode & STICKY != 0 {
            self.check_known(target)?;
        }
        Ok(())
    }

    /// Describes a cached inode to the caller. If that is the kernel, it then knows the inode.
    pub fn introduce(&mut self, files: &mut Files<'_>, ino: Ino) -> Stat {
        if self.role == Role::Kernel {
            self.around.kernel.introduce(ino);
        }
        files.metadata.held(ino).stat(ino)
    }

    /// Whether a descriptor or the kernel keeps in being an inode that may not be cached.
    pub fn keeps_orphan(&self, files: &mut Files<'_>, ino: Ino) -> bool {
        files.metadata.peek(ino).is_some_and(|inode| inode.opens() > 0)
            || self.around.kernel.knows(ino)
    }

    /// Whether a program may have pages of `ino` mapped.
    pub fn may_be_mapped(&self, ino: Ino) -> bool {
        self.around.kernel.caches(ino)
    }

    /// The first run of `bytes` that a page of the kernel's may be written back over.
    pub fn unshielded(&self, ino: Ino, bytes: Range<u64>) -> Range<u64> {
        self.around.kernel.unshielded(ino, bytes)
    }

    /// Lets the kernel cache a file's pages. Clients can then neither queue writes to it nor cache it.
    pub fn allow_kernel_pages(&mut self, files: &mut Files<'_>, ino: Ino) -> Step<()> {
        self.around.kernel.allow_pages(ino)?;
        self.recall_leases(files, ino)
    }

    /// Counts one of the mount's descriptors as closed.
    pub fn close_for_kernel(&mut self, files: &mut Files<'_>, ino: Ino, writable: bool) {
        let mapped = self.around.kernel.may_be_dirty(ino);
        self.around.kernel.close(ino, writable);
        // A mapping can outlast the close of its descriptor.
        if mapped && !self.around.kernel.may_be_dirty(ino) {
            self.seal(files, ino);
        }
    }
}
