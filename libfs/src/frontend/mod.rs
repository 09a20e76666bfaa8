//! What csdfs's own front ends need beyond the public API. It is no part of that API, and changes
//! with them.

mod mount;

use std::io;

pub use mount::{Mount, Notices};
use protocol::queue::Call;
pub use protocol::queue::Ticket;
use rustix::ioctl::opcode;

pub use crate::link::{Kept, entrust, is_served};
use crate::{Client, File, Metadata};

/// Asks the mount for the [`Ticket`] of a kernel descriptor, which never changes.
pub const IOCTL_TICKET: u32 = opcode::read::<Ticket>(0xc5, 1);
/// Tells the mount that a file is about to be mapped.
pub const IOCTL_MAPPED: u32 = opcode::none(0xc5, 2);

/// Opens the file of a kernel descriptor with that descriptor's access, but not for appending.
pub fn adopt(client: &Client, ticket: Ticket) -> io::Result<File> {
    Ok(File::new(client, client.connection.call(Call::Adopt { ticket })?, true))
}

/// Changes before the close of any duplicate of the kernel descriptor that `file` was adopted from
/// returns, and at other times too.
#[inline]
pub fn closes(file: &File) -> u32 {
    file.connection.link.control().signs.closes(file.descriptor)
}

/// Writes at the end. Gives the number of bytes written, and the offset after them.
pub fn append(file: &File, data: &[u8]) -> io::Result<(usize, u64)> {
    let mut end = 0;
    Ok((file.write_from(data, &mut end, true)?, end))
}

/// Counts a call that was kept from the kernel.
#[inline]
pub fn count_call(client: &Client) {
    client.connection.link.control().signs.count_call();
}

/// As `stat` or `lstat`, unless the path has a `..` or goes through a symbolic link, either of
/// which could lead out of the mount. An error may come from such a path too.
pub fn plain_metadata(client: &Client, path: &[u8], follow: bool) -> io::Result<Option<Metadata>> {
    if path.len() > format::MAX_PATH || path.split(|&byte| byte == b'/').any(|name| name == b"..") {
        return Ok(None);
    }
    client.stat(path, follow).map(|found| found.direct.then_some(Metadata(found.stat)))
}

/// Connects even if the runtime has its limit of clients, for root and for the runtime's user.
pub fn connect_operator(socket: &std::path::Path) -> io::Result<Client> {
    Client::connect_operator(socket)
}

/// Takes a scrub one step further.
pub fn scrub(client: &Client, from: &[u8]) -> io::Result<protocol::scrub::Scrubbed> {
    client.connection.call(Call::Scrub { from })
}

/// What the drive did for `query`, once its last finding has been taken.
pub fn effort(query: &crate::Query) -> Option<protocol::query::Effort> {
    query.effort
}
