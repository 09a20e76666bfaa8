//! `fsync` for a program that can also map its files.

use std::io;

use format::queue::Command;

use crate::File;
use crate::connection::locked;

/// As [`File::sync_all`], and also for what has been stored into mappings of the file. Only the
/// runtime can fetch that from the kernel, and only a lease shows that there is none.
pub fn sync(file: &File) -> io::Result<()> {
    let connection = &*file.connection;
    connection.link.check()?;
    let held = file.inode.as_ref().and_then(|inode| *locked(inode.held.read()));
    match held.is_some_and(|held| held.holds(&connection.link)) {
        true => file.sync_all(),
        false => connection.turn()?.run(Command::Sync { file: file.descriptor }).map(drop),
    }
}
