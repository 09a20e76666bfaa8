//! The file system as the kernel sees it: by inode number, and with permissions already checked.

use std::cell::Cell;
use std::rc::Rc;

use format::xattrs::Request;
use format::{Ino, Kind, Node, Open, Rename, SetAttrs, Stat, Target};
use protocol::queue::{Entry, Notice, Owner, Purpose};
use rustix::io::Errno;

use super::{BATCH, Caller, Known, change, post_all_dirty};
use crate::engine::Engine;
use crate::namespace::path::{self, At};
use crate::namespace::permission::{STICKY, without_privileges};
use crate::namespace::{create, orphans, remove, rename, xattrs};
use crate::sharing::{lease, publish};
use crate::state::{State, Step};
use crate::{Credentials, OpenFile};

static ROOT: Credentials = Credentials::ROOT;

/// The one mount of a file system. It ends with [`detach`](Self::detach).
pub struct Mount {
    engine: Rc<Engine>,
    /// The notices in the batch that is with the mount.
    handed_out: Cell<u64>,
    detached: Cell<bool>,
}

/// An inode that the kernel knows is sure to exist.
fn known(state: &State, ino: Ino) -> Result<Ino, Errno> {
    if state.mirror.knows(ino) { Ok(ino) } else { Err(Errno::STALE) }
}

fn at<'a>(state: &State, (dir, name): Entry<'a>) -> Result<At<'a>, Errno> {
    Ok(At(known(state, dir)?, name))
}

/// A name whose file the kernel has checked the removal of. If a client has put a file there that
/// the kernel does not know, the error has it look again.
fn checked<'a>(state: &mut State, entry: Entry<'a>) -> Step<At<'a>> {
    let at = at(state, entry)?;
    let target = path::find(state, &ROOT, at, false)?.target;
    // It tries only twice, which a busy cluster would use up. The file matters only in a sticky directory.
    let matters = state.replication.is_none() || state.cache.held(at.0).attrs.mode & STICKY != 0;
    if let Some(target) = target.filter(|_| matters) {
        known(state, target.ino)?;
    }
    Ok(at)
}

/// Describes an inode to the kernel, which then knows it.
fn introduce(state: &mut State, ino: Ino) -> Step<Stat> {
    let stat = state.cache.inode(ino)?.stat(ino);
    let known = &mut state.mirror.known;
    known.set_lookups(ino, known.lookups(ino) + 1);
    Ok(stat)
}

impl Mount {
    pub(crate) fn attach(engine: Rc<Engine>) -> Result<Mount, Errno> {
        {
            let mirror = &mut engine.state().mirror;
            if std::mem::replace(&mut mirror.mounted, true) {
                return Err(Errno::BUSY);
            }
            mirror.known.set_lookups(Ino::ROOT, 1);
        }
        Ok(Mount { engine, handed_out: Cell::new(0), detached: Cell::new(false) })
    }

    /// Lets go of whoever waits for a notice. Files that only the kernel kept in being are deleted
    /// by the stop that follows.
    pub fn detach(&self) {
        if !self.detached.replace(true) {
            let mirror = &mut self.engine.state().mirror;
            (mirror.mounted, mirror.passed_on, mirror.known) =
                (false, mirror.posted, Known::default());
            mirror.waiting.clear();
            mirror.news.notify();
        }
    }

    /// Asks the kernel for its dirty pages, and then the mount to leave.
    pub fn dismiss(&self) {
        let mirror = &mut self.engine.state().mirror;
        post_all_dirty(mirror);
        mirror.post(Notice::Stop);
    }

    /// Takes the last batch of notices as passed on, and waits for the next.
    pub async fn notices(&self) -> Result<Vec<Notice>, Errno> {
        let news = self.engine.state().mirror.news.clone();
        if !self.detached.get() {
            self.engine.state().mirror.passed_on += self.handed_out.take();
            news.notify();
        }
        news.until(|| self.detached.get() || !self.engine.state().mirror.waiting.is_empty()).await;
        let waiting = &mut self.engine.state().mirror.waiting;
        let batch: Vec<_> = waiting.drain(..waiting.len().min(BATCH)).collect();
        self.handed_out.update(|count| count + batch.len() as u64);
        if self.detached.get() { Err(Errno::NOTCONN) } else { Ok(batch) }
    }

    async fn run<T>(&self, operation: impl FnMut(&mut State) -> Step<T>) -> Result<T, Errno> {
        change(&self.engine, Caller::Kernel, operation).await
    }

    /// Brings an inode's size up to date with the writes that are queued for it.
    async fn with_queued(&self, stat: Stat) -> Result<Stat, Errno> {
        if self.engine.state().cache.peek(stat.ino).and_then(|inode| lease::writer(inode)).is_none()
        {
            return Ok(stat);
        }
        let file = self.hold(stat.ino, false).await?;
        file.catch_up().await.map(|()| file.stat())
    }

    pub async fn lookup(&self, entry: Entry<'_>) -> Result<Stat, Errno> {
        let stat = self.run(|state| {
            let found = path::find(state, &ROOT, at(state, entry)?, false)?;
            introduce(state, found.existing()?.ino)
        });
        self.with_queued(stat.await?).await
    }

    /// Looks up a file that a client has open.
    pub async fn lookup_open(&self, file: &OpenFile) -> Result<Stat, Errno> {
        file.leasable(file.is_writable())?;
        self.with_queued(self.run(|state| introduce(state, file.ino())).await?).await
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        {
            let state = &mut *self.engine.state();
            if ino != Ino::ROOT && state.mirror.knows(ino) {
                let known = &mut state.mirror.known;
                known.set_lookups(ino, known.lookups(ino).saturating_sub(count));
                orphans::release(state, ino);
            }
        }
        self.engine.nudge();
    }

    /// Also says whether the kernel may rely on the answer until it gets a notice.
    pub async fn stat(&self, ino: Ino) -> Result<(Stat, bool), Errno> {
        let file = self.hold(ino, false).await?;
        file.catch_up().await?;
        let State { cache, mirror, .. } = &mut *self.engine.state();
        let inode = cache.held(ino);
        // The kernel does not expect its own writes to take set-id bits off.
        let privileged = inode.attrs.kind == Kind::File
            && without_privileges(inode.attrs.mode) != inode.attrs.mode;
        let trusted = !privileged && lease::writer(inode).is_none();
        if trusted {
            mirror.known.trust(ino, true);
        }
        Ok((inode.stat(ino), trusted))
    }

    pub async fn set_attrs(
        &self,
        ino: Ino,
        len: Option<u64>,
        set: SetAttrs,
        by_path: bool,
    ) -> Result<Stat, Errno> {
        // The truncation of an `open` comes by path too. It is the start of a rewrite, and queries
        // are to see the old version until that descriptor is closed.
        let ends_version = by_path && !self.engine.state().mirror.has_writer(ino);
        let file = self.hold(ino, len.is_some()).await?;
        if let Some(len) = len {
            file.set_len(len).await?;
        }
        file.set_attrs(&ROOT, set).await?;
        if ends_version {
            file.flush().await?;
        }
        file.catch_up().await.map(|()| file.stat())
    }

    pub async fn read_link(&self, ino: Ino) -> Result<Vec<u8>, Errno> {
        self.run(|state| path::read_link(state, known(state, ino)?)).await
    }

    pub async fn make(
        &self,
        entry: Entry<'_>,
        node: Node<'_>,
        owner: Owner,
    ) -> Result<Stat, Errno> {
        self.run(|state| {
            let ino =
                create::node(state, (&ROOT, owner), at(state, entry)?, node, self.engine.now())?;
            introduce(state, ino)
        })
        .await
    }

    pub async fn link(&self, ino: Ino, entry: Entry<'_>) -> Result<Stat, Errno> {
        let stat = self.run(|state| {
            create::link(state, &ROOT, known(state, ino)?, at(state, entry)?, self.engine.now())?;
            introduce(state, ino)
        });
        self.with_queued(stat.await?).await
    }

    pub async fn remove(&self, entry: Entry<'_>, directory: bool) -> Result<(), Errno> {
        let remove = if directory { remove::rmdir } else { remove::unlink };
        self.run(|state| {
            let at = checked(state, entry)?;
            remove(state, &ROOT, at, self.engine.now())
        })
        .await
    }

    pub async fn rename(
        &self,
        [from, to]: [Entry<'_>; 2],
        how: Rename,
        owner: Owner,
    ) -> Result<(), Errno> {
        publish::drain_all(&self.engine).await?;
        self.run(|state| {
            let names = [checked(state, from)?, checked(state, to)?];
            rename::rename(state, (&ROOT, owner), names, how, self.engine.now())
        })
        .await
    }

    pub async fn xattrs(&self, ino: Ino, request: Request<'_>) -> Result<Vec<u8>, Errno> {
        self.run(|state| {
            xattrs::serve(state, &ROOT, known(state, ino)?, request, self.engine.now())
        })
        .await
    }

    /// Opens a file of any kind for the length of one request.
    pub async fn hold(&self, ino: Ino, write: bool) -> Result<OpenFile, Errno> {
        self.open(ino, Purpose::Program { read: true, write, by_root: true }).await
    }

    pub async fn open(&self, ino: Ino, purpose: Purpose) -> Result<OpenFile, Errno> {
        let (read, write, by_root) = match purpose {
            Purpose::Program { read, write, by_root } => (read, write, by_root),
            Purpose::WriteBack => (false, true, true),
        };
        let how = Open { read, write, ..Open::default() };
        let target = self.run(|state| {
            let inode = state.cache.inode(known(state, ino)?)?;
            if how.write && inode.attrs.kind != Kind::File {
                return Err(Errno::INVAL.into());
            }
            inode.opens += 1;
            Ok(Target { ino, kind: inode.attrs.kind })
        });
        let mut file =
            OpenFile::new(self.engine.clone(), target.await?, how, by_root, Caller::Kernel);
        file.writes_back = purpose == Purpose::WriteBack;
        Ok(file)
    }

    /// Lets the kernel cache a file's pages. Clients can then neither queue writes to it nor cache it.
    pub async fn cache(&self, file: &OpenFile) -> Result<(), Errno> {
        self.run(|state| {
            state.mirror.files.get_mut(&file.ino()).ok_or(Errno::BADF)?.cached = true;
            lease::end_for_change(state, file.ino(), self.engine.now())
        })
        .await
    }
}
