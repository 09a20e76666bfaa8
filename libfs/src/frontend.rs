//! What csdfs's own front ends need beyond the public API. It is no part of that API, and changes
//! with them.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;

use protocol::queue::Call;
pub use protocol::queue::Ticket;
use rustix::ioctl::opcode;

use crate::client::CACHE_BYTES;
pub use crate::os::GuardedFd;
use crate::os::{self, Role, Socket};
use crate::{Client, File, Metadata, engine};

/// A connection to a real runtime, on which the mount makes its calls.
pub type Connection = engine::Connection<Socket>;
/// A file that is open on a [`Connection`].
pub type Handle = engine::Handle<Socket>;
/// A queue that a [`Connection`] has lent.
pub type QueueEnd = engine::QueueEnd<Socket>;

/// Asks the mount for the [`Ticket`] of a kernel descriptor, which never changes.
pub const IOCTL_TICKET: u32 = opcode::read::<Ticket>(0xc5, 1);
/// Tells the mount that a file is about to be mapped.
pub const IOCTL_MAPPED: u32 = opcode::none(0xc5, 2);

/// Connects even if the runtime has its limit of clients, for root and for the runtime's user.
/// The connection caches no file data.
pub fn operator_connection(socket: &Path) -> io::Result<Arc<Connection>> {
    os::connect(socket, Role::Operator, 0, |_| Ok(()))
}

/// A client on an [`operator_connection`].
pub fn connect_operator(socket: &Path) -> io::Result<Client> {
    operator_connection(socket).map(Client::new)
}

/// As [`Client::connect`], but replaces each of the connection's descriptors by the duplicate that
/// `guard` makes of it.
pub fn connect_guarded(
    socket: &Path,
    mut guard: impl FnMut(BorrowedFd<'_>) -> io::Result<Box<dyn GuardedFd>>,
) -> io::Result<Client> {
    let replace = |fd: &mut Box<dyn GuardedFd>| {
        *fd = guard(fd.get().ok_or_else(engine::gone)?)?;
        Ok(())
    };
    os::connect(socket, Role::User, CACHE_BYTES, replace).map(Client::new)
}

/// Whether a client's calls still reach a runtime.
pub fn is_served(client: &Client) -> bool {
    client.connection().peer().check().is_ok()
}

/// Opens the file of a kernel descriptor with that descriptor's access, but not for appending.
pub fn adopt(client: &Client, ticket: Ticket) -> io::Result<File> {
    Handle::adopt(client.connection(), ticket).map(|handle| File::new(handle, Default::default()))
}

/// A word that changes before `close` returns on any duplicate of the kernel descriptor that `file`
/// was adopted from. It may change at other times too.
#[inline]
pub fn closes(file: &File) -> u32 {
    let handle = file.handle();
    handle.connection().peer().control().signs.closes(handle.opened().descriptor)
}

/// Writes at the end. Gives the number of bytes written, and the offset after them.
pub fn append(file: &File, data: &[u8]) -> io::Result<(usize, u64)> {
    let mut end = 0;
    Ok((file.write_from(data, &mut end, true)?, end))
}

/// Counts a call that libfs served in the kernel's place.
#[inline]
pub fn count_call(client: &Client) {
    client.connection().peer().control().signs.count_call();
}

/// As `stat` or `lstat`, unless the path has a `..` or goes through a symbolic link, either of
/// which could lead out of the mount. An error may come from such a path too.
pub fn plain_metadata(client: &Client, path: &[u8], follow: bool) -> io::Result<Option<Metadata>> {
    if path.len() > format::MAX_PATH || path.split(|&byte| byte == b'/').any(|name| name == b"..") {
        return Ok(None);
    }
    let found = client.connection().stat(path, follow)?;
    Ok(found.direct.then_some(Metadata::new(found.stat)))
}

/// Takes a scrub one step further.
pub fn scrub(client: &Client, from: &[u8]) -> io::Result<protocol::scrub::Scrubbed> {
    client.connection().call(Call::Scrub { from })
}

/// What the drive did for `query`, once its last finding has been taken.
pub fn effort(query: &crate::Query) -> Option<protocol::query::Effort> {
    query.effort()
}
