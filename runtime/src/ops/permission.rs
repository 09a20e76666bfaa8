//! Who may do what.

use format::Attrs;
use rustix::io::Errno;

pub const READ: u16 = 4;
pub const WRITE: u16 = 2;
pub const SEARCH: u16 = 1;

pub const SET_UID: u16 = 0o4000;
pub const SET_GID: u16 = 0o2000;
pub const STICKY: u16 = 0o1000;

/// The identity of a client, as the kernel gave it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The user. 0 may do anything.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    /// The supplementary groups.
    pub groups: Vec<u32>,
}

impl Credentials {
    pub(crate) const ROOT: Credentials = Credentials { uid: 0, gid: 0, groups: Vec::new() };

    pub(crate) fn owner(&self) -> protocol::queue::Owner {
        (self.uid, self.gid)
    }

    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0
    }

    pub(crate) fn owns(&self, attrs: &Attrs) -> bool {
        self.is_root() || self.uid == attrs.uid
    }

    pub(crate) fn is_in(&self, gid: u32) -> bool {
        self.is_root() || self.gid == gid || self.groups.contains(&gid)
    }

    /// Checks a sum of [`READ`], [`WRITE`] and [`SEARCH`].
    pub(crate) fn may(&self, access: u16, attrs: &Attrs) -> Result<(), Errno> {
        let shift = if self.uid == attrs.uid { 6 } else { 3 * u16::from(self.is_in(attrs.gid)) };
        if self.is_root() || attrs.mode >> shift & access == access {
            Ok(())
        } else {
            Err(Errno::ACCESS)
        }
    }

    /// Checks taking a name of `file` out of `dir`.
    pub(crate) fn may_remove(&self, dir: &Attrs, file: &Attrs) -> Result<(), Errno> {
        self.may(WRITE | SEARCH, dir)?;
        if dir.mode & STICKY == 0 || self.owns(dir) || self.owns(file) {
            Ok(())
        } else {
            Err(Errno::PERM)
        }
    }
}

/// `mode` less the bits that would let a changed program run as somebody else.
pub fn without_privileges(mode: u16) -> u16 {
    mode & !SET_UID & if mode & 0o010 == 0 { !0 } else { !SET_GID }
}
