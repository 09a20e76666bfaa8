//! The session that serves the kernel's mount.

use std::cell::{Cell, OnceCell};
use std::fmt::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use reactor::Event;

use protocol::queue::{DIR_BATCH, MountCall, TICKET_PREFIX, Ticket};

use super::calls::reply;
use super::mail::ClientId;
use super::service::Session;
use super::tickets::Bearer;
use crate::Errno;
use crate::mirror::Mount;

/// A runtime that is to be mounted is so from before its first status until it stops.
#[derive(Default)]
pub struct MountPoint {
    path: Option<PathBuf>,
    attached: OnceCell<(ClientId, Mount)>,
    stage: Cell<Stage>,
    changed: Event,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Coming,
    Up,
    Leaving,
    Gone,
}

impl MountPoint {
    pub fn new(path: Option<PathBuf>) -> MountPoint {
        MountPoint { path, ..MountPoint::default() }
    }

    fn enter(&self, stage: Stage) {
        self.stage.set(stage);
        self.changed.notify();
    }

    /// The mount, if `client` serves it.
    pub fn of(&self, client: ClientId) -> Option<&Mount> {
        self.attached.get().filter(|(id, _)| *id == client).map(|(_, mount)| mount)
    }

    pub fn is_expected(&self) -> bool {
        self.path.is_some()
    }

    pub fn is_attached(&self) -> bool {
        self.attached.get().is_some() && self.stage.get() != Stage::Gone
    }

    /// Waits until the mount is up, if there is to be one. Says whether there is.
    pub async fn ready(&self) -> Result<bool, Errno> {
        if self.path.is_none() {
            return Ok(false);
        }
        self.changed.until(|| self.stage.get() != Stage::Coming).await;
        if self.stage.get() == Stage::Up { Ok(true) } else { Err(Errno::NOTCONN) }
    }

    /// The path on the mount that leads to the file of `ticket`.
    pub fn path_of(&self, ticket: Ticket) -> Option<Vec<u8>> {
        let mut name = String::from(TICKET_PREFIX);
        write!(name, "{:032x}", u128::from_be_bytes(ticket)).ok()?;
        Some(self.path.as_ref()?.join(name).into_os_string().into_vec())
    }

    /// Begins a stop, and says whether the sessions may end. The mount goes first, since the
    /// kernel may have dirty pages to write.
    pub fn wind_up(&self) -> bool {
        match (self.stage.get(), self.attached.get()) {
            (Stage::Up, Some((_, mount))) => {
                mount.dismiss();
                self.enter(Stage::Leaving);
            }
            (Stage::Leaving, _) => {}
            _ => self.enter(Stage::Gone),
        }
        self.stage.get() == Stage::Gone
    }

    /// Follows the end of a session. Says whether that was the mount's.
    pub fn left(&self, client: ClientId) -> bool {
        self.of(client)
            .inspect(|mount| {
                mount.detach();
                self.enter(Stage::Gone);
            })
            .is_some()
    }
}

/// Runs `call`, writes its reply into `out` and gives the reply's length.
pub async fn answer(session: &Session, call: MountCall<'_>, out: &mut [u8]) -> Result<u64, Errno> {
    let (point, files) = (&session.service.mount, &session.descriptors);
    if call == MountCall::Attach && point.path.is_some() && point.stage.get() == Stage::Coming {
        session.check_privilege()?;
        let mount = session.service.fs.mount()?;
        point.attached.get_or_init(|| (session.id(), mount));
    }
    let mount = point.of(session.id()).ok_or(Errno::PERM)?;
    match call {
        MountCall::Attach => Ok(0),
        MountCall::Notices => {
            if point.stage.get() == Stage::Coming {
                point.enter(Stage::Up);
            }
            reply(mount.notices().await?, out)
        }
        MountCall::Lookup { entry } => reply(mount.lookup(entry).await?, out),
        MountCall::Ticket { file } => {
            reply(session.service.tickets.issue(&files.get(file)?, Bearer::Client)?, out)
        }
        MountCall::Redeem { ticket, uid } => {
            let file = session.service.tickets.redeem(ticket, Bearer::User(uid))?;
            reply(mount.lookup_open(&file).await?, out)
        }
        MountCall::Forget { ino, count } => {
            mount.forget(ino, count);
            Ok(0)
        }
        MountCall::Stat { ino } => reply(mount.stat(ino).await?, out),
        MountCall::SetAttrs { ino, len, attrs, by_path } => {
            reply(mount.set_attrs(ino, len, attrs, by_path).await?, out)
        }
        MountCall::ReadLink { ino } => reply(mount.read_link(ino).await?, out),
        MountCall::Make { entry, node, owner } => reply(mount.make(entry, node, owner).await?, out),
        MountCall::Link { ino, entry } => reply(mount.link(ino, entry).await?, out),
        MountCall::Remove { entry, directory } => mount.remove(entry, directory).await.map(|()| 0),
        MountCall::Rename { from, to, how, owner } => {
            mount.rename([from, to], how, owner).await.map(|()| 0)
        }
        MountCall::Open { ino, purpose } => reply(files.add(mount.open(ino, purpose)).await?, out),
        MountCall::ReadDir { dir, after } => {
            reply(mount.hold(dir, false).await?.read_dir(after, DIR_BATCH).await?, out)
        }
        MountCall::SyncDir { dir } => mount.hold(dir, false).await?.sync().await.map(|()| 0),
        MountCall::Xattrs { ino, request } => reply(mount.xattrs(ino, request).await?, out),
        MountCall::Lock(request) => {
            reply(super::cluster_locks::relay(session, request).await?, out)
        }
        MountCall::Cache { file } => mount.cache(&*files.get(file)?).await.map(|()| 0),
        MountCall::Flush { file } => {
            let file = files.get(file)?;
            file.ticket.get().inspect(|issued| issued.announce_close());
            file.flush().await.map(|()| 0)
        }
    }
}
