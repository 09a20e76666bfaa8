//! Where the file system is mounted, and which client serves the kernel.

use std::cell::{Cell, OnceCell};
use std::fmt::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use protocol::queue::{TICKET_PREFIX, Ticket};
use reactor::Event;
use rustix::io::Errno;

use super::mail::ClientId;
use crate::tasks::vfs::KernelMount;

/// A runtime that is to be mounted is so from before its first status until it stops.
#[derive(Default)]
pub struct MountPoint {
    path: Option<PathBuf>,
    attached: OnceCell<(ClientId, KernelMount)>,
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
    pub fn of(&self, client: ClientId) -> Option<&KernelMount> {
        self.attached.get().filter(|(id, _)| *id == client).map(|(_, mount)| mount)
    }

    /// Whether a mount is expected and not up yet.
    pub fn is_coming(&self) -> bool {
        self.path.is_some() && self.stage.get() == Stage::Coming
    }

    pub fn attach(&self, client: ClientId, mount: KernelMount) {
        self.attached.get_or_init(|| (client, mount));
    }

    /// Follows the mount's request for notices, the first of which shows that it is up.
    pub fn note_listening(&self) {
        if self.stage.get() == Stage::Coming {
            self.enter(Stage::Up);
        }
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
