//! Writing up to a window's worth, atomically: into the write log, or through the runtime.

use std::io::{self, ErrorKind};

use format::MAX_FILE_SIZE;
use pmem::Appended;
use protocol::queue::{Call, Command, Span, WINDOW_BYTES};

use crate::File;
use crate::connection::{Connection, locked};
use crate::inode::Inode;

const _: () = assert!(WINDOW_BYTES <= format::write_log::MAX_DATA);

/// Writes at `offset`, or else at the end, and gives the offset just past `data`.
pub(crate) fn write(file: &File, data: &[u8], offset: Option<u64>) -> io::Result<u64> {
    let connection = &*file.connection;
    connection.link.check()?;
    let (descriptor, span) = (file.descriptor, Span::front(data.len()));
    let blocking = |command| {
        let mut turn = connection.turn()?;
        turn.window()[span.range()].copy_from_slice(data);
        turn.run(command)
    };
    if let Some(inode) = file.inode.as_deref().filter(|_| file.writable && !data.is_empty()) {
        let mut end = queue(connection, inode, data, offset)?;
        if end.is_none() && inode.acquire(connection, descriptor, true) {
            end = queue(connection, inode, data, offset)?;
        }
        if let Some(end) = end {
            return Ok(end);
        }
        // Threads that write one file would otherwise end each lease as one of them got it.
        match blocking(Command::TryWrite { file: descriptor, offset, data: span }) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => inode.await_grant(),
            result => return result,
        }
        if let Some(end) = queue(connection, inode, data, offset)? {
            return Ok(end);
        }
    }
    blocking(Command::Write { file: descriptor, offset, data: span })
}

/// Queues the write if there is an exclusive lease. `None` means that it has had no effect.
fn queue(
    connection: &Connection,
    inode: &Inode,
    data: &[u8],
    offset: Option<u64>,
) -> io::Result<Option<u64>> {
    let link = &connection.link;
    loop {
        let mut log = locked(connection.log.lock());
        let mut guard = locked(inode.held.write());
        let Some(held) = guard.as_mut().filter(|held| held.exclusive && held.holds(link)) else {
            return Ok(None);
        };
        let start = offset.unwrap_or(held.len);
        let Some(end) = start.checked_add(data.len() as u64).filter(|&end| end <= MAX_FILE_SIZE)
        else {
            return Ok(None);
        };
        match log.append(link, held.lease, start, data)? {
            Appended::Queued(_) => {
                held.len = held.len.max(end);
                connection.blocks.update(held.tenure, start, data);
                drop((guard, log));
                inode.note_saved();
                if link.board().summon(&link.control().doorbell) {
                    link.wake()?;
                }
                // A runtime that is alive now, or else its successor, will find the entry.
                return link.confirm().map(|()| Some(end));
            }
            Appended::Unsure(entry) => {
                drop(guard);
                return Ok(log.settle(link, &entry)?.then_some(end));
            }
            shortage @ (Appended::NoCredit | Appended::Full) => {
                drop((guard, log));
                connection.call::<()>(Call::Room { space: shortage == Appended::Full })?;
            }
        }
    }
}
