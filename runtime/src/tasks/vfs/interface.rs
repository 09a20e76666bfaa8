//! The operations on names and attributes, for any caller.

use std::cell::Cell;
use std::rc::Rc;

use format::xattrs::Request;
use format::{Ino, Node, Rename, SetAttrs, Stat};
use protocol::queue::Owner;
use rustix::io::Errno;

use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::namespace::path::{self, At, Subject};
use crate::ops::namespace::{attrs, create, remove, rename, xattrs};
use crate::ops::permission::Credentials;
use crate::store::stall::Step;
use crate::tasks::engine::Engine;
use crate::tasks::queued;
use crate::tasks::read::Plans;
use crate::tasks::run::{Caller, change, run};

/// The file system, as one caller has it.
#[derive(Clone)]
pub struct Vfs {
    pub(super) engine: Rc<Engine>,
    pub(super) role: Role,
    /// Set by the caller's session if its process dies.
    died: Option<Rc<Cell<bool>>>,
    /// Shared by all callers.
    pub(super) plans: Rc<Plans>,
}

impl Vfs {
    pub(super) fn new(engine: Rc<Engine>) -> Vfs {
        Vfs { engine, role: Role::Client, died: None, plans: Rc::default() }
    }

    pub(super) fn with_role(&self, role: Role) -> Vfs {
        Vfs { role, ..self.clone() }
    }

    pub(super) fn until(&self, died: Rc<Cell<bool>>) -> Vfs {
        Vfs { died: Some(died), ..self.clone() }
    }

    pub(super) fn caller(&self) -> Caller<'_> {
        Caller { role: self.role, died: self.died.as_deref() }
    }

    /// Runs an operation that changes nothing.
    pub(super) fn query<T>(
        &self,
        operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
    ) -> impl Future<Output = Result<T, Errno>> {
        run(&self.engine, self.role, operation)
    }

    /// Runs an operation that may change something.
    pub(super) fn change<T>(
        &self,
        operation: impl FnMut(&mut Files<'_>, &mut Context<'_>) -> Step<T>,
    ) -> impl Future<Output = Result<T, Errno>> {
        change(&self.engine, self.caller(), operation)
    }

    /// What a name refers to, without following a symbolic link. The size lacks queued writes.
    pub async fn lookup(&self, who: &Credentials, at: At<'_>) -> Result<Stat, Errno> {
        self.change(|files, cx| {
            let ino = path::find(files, cx, who, at, false)?.existing()?.ino;
            files.metadata.inode(ino, cx.lease())?;
            Ok(cx.introduce(files, ino))
        })
        .await
    }

    /// The attributes and size of the file at `path`, with every write to it that has been queued.
    /// `trail` gets the directories and symbolic links on the way.
    pub async fn stat(
        &self,
        who: &Credentials,
        path: &[u8],
        follow: bool,
        mut trail: Option<&mut Vec<Ino>>,
    ) -> Result<Stat, Errno> {
        let mut drained = None;
        loop {
            let (stat, writer) = self
                .query(|files, cx| {
                    let ino = path::resolve(files, cx, who, path, follow, trail.as_deref_mut())?;
                    Ok((files.metadata.held(ino).stat(ino), cx.writer(ino)))
                })
                .await?;
            match writer {
                Some(client) if drained.replace(stat.ino) != Some(stat.ino) => {
                    queued::drain(&self.engine, client).await?
                }
                _ => return Ok(stat),
            }
        }
    }

    /// Changes the mode, owner or times.
    pub async fn set_attrs(
        &self,
        who: &Credentials,
        subject: Subject<'_>,
        set: SetAttrs,
    ) -> Result<(), Errno> {
        self.change(|files, cx| {
            let ino = path::identify(files, cx, who, subject)?;
            attrs::set(files, cx, who, ino, set)
        })
        .await
    }

    /// Gets, lists, sets or removes extended attributes.
    pub async fn xattrs(
        &self,
        who: &Credentials,
        subject: Subject<'_>,
        request: Request<'_>,
    ) -> Result<Vec<u8>, Errno> {
        self.change(|files, cx| {
            let ino = path::identify(files, cx, who, subject)?;
            xattrs::serve(files, cx, who, ino, request)
        })
        .await
    }

    /// The target of a symbolic link.
    pub async fn read_link(
        &self,
        who: &Credentials,
        subject: Subject<'_>,
    ) -> Result<Vec<u8>, Errno> {
        self.query(|files, cx| {
            let ino = path::identify(files, cx, who, subject)?;
            path::read_link(files, cx, ino)
        })
        .await
    }

    /// Makes a file of any kind for an owner.
    pub async fn make(
        &self,
        by: (&Credentials, Owner),
        at: At<'_>,
        node: Node<'_>,
    ) -> Result<Stat, Errno> {
        self.change(|files, cx| {
            cx.check_known(at.0)?;
            let ino = create::node(files, cx, by, at, node)?;
            Ok(cx.introduce(files, ino))
        })
        .await
    }

    /// Gives a file another name. The size lacks queued writes.
    pub async fn link(
        &self,
        who: &Credentials,
        subject: Subject<'_>,
        at: At<'_>,
    ) -> Result<Stat, Errno> {
        self.change(|files, cx| {
            let ino = path::identify(files, cx, who, subject)?;
            cx.check_known(at.0)?;
            create::link(files, cx, who, ino, at)?;
            Ok(cx.introduce(files, ino))
        })
        .await
    }

    /// Removes an empty `directory`, or else a name of anything but a directory.
    pub async fn remove(
        &self,
        who: &Credentials,
        at: At<'_>,
        directory: bool,
    ) -> Result<(), Errno> {
        self.change(|files, cx| {
            path::check_removal(files, cx, who, at)?;
            match directory {
                true => remove::rmdir(files, cx, who, at),
                false => remove::unlink(files, cx, who, at),
            }
        })
        .await
    }

    /// Moves a name, or swaps two. The owner is that of a whiteout.
    pub async fn rename(
        &self,
        by: (&Credentials, Owner),
        names: [At<'_>; 2],
        how: Rename,
    ) -> Result<(), Errno> {
        // What anybody has written so far must be as safe as the rename is.
        queued::drain_all(&self.engine).await?;
        self.change(|files, cx| {
            for at in names {
                path::check_removal(files, cx, by.0, at)?;
            }
            rename::rename(files, cx, by, names, how)
        })
        .await
    }
}
