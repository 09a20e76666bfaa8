//! Reading up to a window's worth, atomically: from the cache, the write log or the runtime.

use std::io;
use std::sync::MutexGuard;

use format::{BLOCK, BLOCK_BYTES};
use protocol::queue::{Command, Span, WINDOW_BYTES};
use rustix::io::Errno;

use crate::File;
use crate::connection::{Connection, locked};
use crate::inode::{Held, Inode};
use crate::log::WriteLog;

/// Longer reads pay for their round trips, and would flush the cache.
const LONGEST_CACHED: usize = 64 << 10;

/// The pieces of a read that is longer than a window.
const PIECE: usize = WINDOW_BYTES / 4;

enum Lookup {
    /// So many bytes were read.
    Hit(usize),
    /// Some are missing. The runtime has `applied` the log this far, if the lease is exclusive.
    Miss {
        held: Held,
        applied: u64,
    },
    Unleased,
}

pub(crate) fn read(file: &File, into: &mut [u8], offset: u64) -> io::Result<usize> {
    let connection = &*file.connection;
    connection.link.check()?;
    let Some(inode) = file.inode.as_deref().filter(|_| file.readable && !into.is_empty()) else {
        return plain(file, into, offset);
    };
    let cache = into.len() <= LONGEST_CACHED && connection.blocks.is_enabled();
    let mut found = look_up(connection, inode, into, offset);
    if matches!(found, Lookup::Unleased)
        && cache
        && inode.acquire(connection, file.descriptor, false)
    {
        found = look_up(connection, inode, into, offset);
    }
    let len = match found {
        Lookup::Hit(len) => {
            inode.note_saved();
            return connection.link.confirm().map(|()| len);
        }
        Lookup::Miss { held, applied } if cache || held.exclusive => {
            Fetch { file, inode, held, applied, cache }.run(into, offset)?
        }
        Lookup::Miss { .. } | Lookup::Unleased => None,
    };
    len.map_or_else(|| plain(file, into, offset), Ok)
}

fn look_up(connection: &Connection, inode: &Inode, into: &mut [u8], offset: u64) -> Lookup {
    let (link, mut log) = (&connection.link, None::<MutexGuard<'_, WriteLog>>);
    // The cache alone is tried first, since the log's lock is shared with every other file.
    loop {
        let guard = locked(inode.held.read());
        let Some(held) = guard.filter(|held| held.holds(link)) else { return Lookup::Unleased };
        let len = held.available(offset, into.len());
        let queued =
            |at, part: &mut _| log.as_ref().is_some_and(|log| log.read(held.lease, at, part));
        if connection.blocks.read(held.tenure, offset, &mut into[..len], queued) {
            return Lookup::Hit(len);
        }
        if log.is_some() || !held.exclusive {
            return Lookup::Miss { held, applied: log.map_or(0, |log| log.applied(link)) };
        }
        drop(guard);
        log = Some(locked(connection.log.lock()));
    }
}

/// A read from the runtime under a lease.
struct Fetch<'a> {
    file: &'a File,
    inode: &'a Inode,
    held: Held,
    applied: u64,
    /// Whether to read whole blocks, and keep them.
    cache: bool,
}

impl Fetch<'_> {
    /// Gives `None` if the result cannot be brought up to date, because other writes raced with it.
    fn run(self, into: &mut [u8], offset: u64) -> io::Result<Option<usize>> {
        let Fetch { file, inode, held, applied, cache } = self;
        let (connection, file) = (&*file.connection, file.descriptor);
        let lead = if cache { (offset % BLOCK_BYTES) as usize } else { 0 };
        let wanted = if cache { (lead + into.len()).next_multiple_of(BLOCK) } else { into.len() };
        let (start, span) = (offset - lead as u64, Span::front(wanted));

        let mut turn = connection.turn()?;
        let mut len = turn.run(match held.exclusive {
            true => Command::ReadApplied { file, offset: start, into: span },
            false => Command::Read { file, offset: start, into: span },
        })? as usize;
        let bytes = &mut turn.window()[..wanted];
        let beyond = bytes.get_mut(len..).ok_or(Errno::PROTO)?;

        let log = held.exclusive.then(|| locked(connection.log.lock()));
        let guard = locked(inode.held.read());
        match guard.filter(|now| now.tenure == held.tenure && now.holds(&connection.link)) {
            Some(now) => {
                let read = std::mem::replace(&mut len, now.available(start, wanted));
                let blocks = len.next_multiple_of(BLOCK).min(wanted);
                beyond[..blocks.saturating_sub(read)].fill(0);
                if log
                    .is_some_and(|log| !log.overlay(held.lease, applied, start, &mut bytes[..len]))
                {
                    return Ok(None);
                }
                if cache {
                    connection.blocks.insert(held.tenure, start, &bytes[..blocks]);
                }
            }
            None if held.exclusive => return Ok(None),
            None => {}
        }
        drop(guard);
        if held.exclusive {
            connection.link.confirm()?;
        }
        let len = len.saturating_sub(lead).min(into.len());
        into[..len].copy_from_slice(&bytes[lead..][..len]);
        Ok(Some(len))
    }
}

/// The runtime applies whatever anybody has queued for the file, and then reads.
fn plain(file: &File, into: &mut [u8], offset: u64) -> io::Result<usize> {
    let (mut turn, span) = (file.connection.turn()?, Span::front(into.len()));
    let len = turn.run(Command::Read { file: file.descriptor, offset, into: span })? as usize;
    into.get_mut(..len).ok_or(Errno::PROTO)?.copy_from_slice(&turn.window()[..len]);
    Ok(len)
}

/// Reads more than a window's worth. The runtime fills some pieces while this copies others out.
/// As with a system call, an error after some progress gives the count so far.
pub(crate) fn read_long(file: &File, into: &mut [u8], offset: u64) -> io::Result<usize> {
    let (mut turn, link) = (file.connection.turn()?, &file.connection.link);
    let (queue, total) = (turn.end(), into.len());
    let span =
        |at: usize| Span::new(at % WINDOW_BYTES, PIECE.min(total - at)).expect("a piece fits");
    let (mut asked, mut answered, mut done, mut failure) = (0, 0, 0, None);
    loop {
        // After a piece that came up short, those under way are only waited for.
        while done == answered && asked < total.min(answered + WINDOW_BYTES) {
            let (offset, into) = (offset + asked as u64, span(asked));
            queue.post(link, Command::Read { file: file.descriptor, offset, into })?;
            asked += into.range().len();
        }
        if answered == asked {
            return failure.filter(|_| done == 0).map_or(Ok(done), Err);
        }
        let piece = span(answered).range();
        match queue.wait(link)? {
            _ if done < answered => {}
            Ok(len) => {
                let bytes = queue.window[piece.clone()].get(..len as usize).unwrap_or_default();
                into[done..][..bytes.len()].copy_from_slice(bytes);
                done += bytes.len();
            }
            Err(error) => failure = Some(error),
        }
        answered += piece.len();
    }
}
