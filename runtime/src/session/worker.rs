//! Carrying out one queue's commands on the file system.

use std::rc::Rc;

use format::queue::{Call, Command, DIR_BATCH, Span, WINDOW_BYTES, decode_body, encode_body};
use serde::Serialize;

use super::memory::{Pane, Window};
use super::service::Session;
use crate::Errno;

pub struct Worker {
    session: Rc<Session>,
    pane: Pane,
    /// The private copy of a call, which is what gets parsed.
    body: Vec<u8>,
}

impl Worker {
    pub fn new(session: Rc<Session>, window: Rc<Window>) -> Worker {
        Worker { session, pane: Pane::new(window), body: Vec::new() }
    }

    /// The part of the window that `command` uses must be free. It is claimed on the first poll.
    pub async fn execute(&mut self, command: Command) -> Result<u64, Errno> {
        let outcome = self.perform(command).await;
        self.pane.release(&self.session.service.reactor).await;
        outcome
    }

    async fn perform(&mut self, command: Command) -> Result<u64, Errno> {
        let Worker { session, pane, body } = self;
        session.check_log()?;
        match command {
            Command::Read { file, offset, into } | Command::ReadApplied { file, offset, into } => {
                let (file, bounce) = (session.descriptors.get(file)?, &session.service.bounce);
                let catch_up = matches!(command, Command::Read { .. });
                Ok(pane.fill(into, &file, offset, bounce, catch_up).await? as u64)
            }
            Command::Write { file, offset, data } | Command::TryWrite { file, offset, data } => {
                let (file, data) = (session.descriptors.get(file)?, pane.claim(data));
                session.barrier().await?;
                if matches!(command, Command::TryWrite { .. }) && session.sharing().is_writer(&file)
                {
                    return Err(Errno::AGAIN);
                }
                file.write(offset, &data).await
            }
            Command::Sync { file } => {
                session.descriptors.get(file)?.sync().await?;
                session.check_log().map(|()| 0)
            }
            Command::Call { body: span } => {
                let mut window = pane.claim(Span::front(WINDOW_BYTES));
                body.clear();
                body.extend_from_slice(&window[span.range()]);
                let call = decode_body(body).map_err(|violation| session.refuse(violation))?;
                answer(session, call, &mut window).await
            }
        }
    }
}

/// Whether `call` changes something, and so must follow the writes that its client has queued.
fn is_change(call: &Call<'_>) -> bool {
    use Call::*;
    match call {
        Open { how, .. } => how.create || how.truncate,
        FileSetAttrs { .. }
        | SetLen { .. }
        | SetAttrs { .. }
        | Mkdir { .. }
        | Rmdir { .. }
        | Unlink { .. }
        | Rename { .. }
        | Link { .. }
        | Symlink { .. } => true,
        // The descriptor goes whatever becomes of the barrier, so this has its own.
        Close { .. } => false,
        FileStat { .. }
        | ReadDir { .. }
        | Stat { .. }
        | ReadLink { .. }
        | SyncAll
        | Status
        | Checkpoint
        | Collect
        | Stop
        | Lease { .. }
        | Query(_)
        | Barrier
        | Room { .. } => false,
    }
}

/// Runs `call`, writes its reply into `out` and gives the reply's length.
async fn answer(session: &Session, call: Call<'_>, out: &mut [u8]) -> Result<u64, Errno> {
    let (fs, who, files) = (&session.service.fs, session.who(), &session.descriptors);
    if matches!(call, Call::Checkpoint | Call::Collect | Call::Stop) {
        session.check_privilege()?;
    }
    if is_change(&call) {
        session.barrier().await?;
    }
    let sharing = session.sharing();
    match call {
        Call::Open { path, how } => return reply(files.add(fs.open(who, path, how)).await?, out),
        Call::FileStat { file } => {
            let file = files.get(file)?;
            file.catch_up().await?;
            return reply(file.stat(), out);
        }
        Call::Lease { file, exclusive } => {
            return reply(sharing.lease(&*files.get(file)?, exclusive).await?, out);
        }
        Call::Query(call) => return reply(super::query::answer(session, call).await?, out),
        Call::Barrier => return reply(session.barrier().await?, out),
        Call::Room { space } => session.await_room(space).await?,
        Call::Stat { path, follow } => return reply(sharing.stat(who, path, follow).await?, out),
        Call::ReadLink { path } => return reply(fs.read_link(who, path).await?, out),
        Call::Status => return reply(session.status(), out),
        Call::ReadDir { file, after } => {
            return reply(files.get(file)?.read_dir(after, DIR_BATCH).await?, out);
        }
        Call::Close { file } => {
            files.get(file)?.seal();
            let file = files.take(file)?;
            session.barrier().await?;
            if file.is_writable() {
                sharing.release(&file).await?;
            }
        }
        Call::FileSetAttrs { file, attrs } => files.get(file)?.set_attrs(who, attrs).await?,
        Call::SetLen { file, len } => files.get(file)?.set_len(len).await?,
        Call::SetAttrs { path, follow, attrs } => fs.set_attrs(who, path, follow, attrs).await?,
        Call::Mkdir { path, mode } => fs.mkdir(who, path, mode).await?,
        Call::Rmdir { path } => fs.rmdir(who, path).await?,
        Call::Unlink { path } => fs.unlink(who, path).await?,
        Call::Rename { from, to } => fs.rename(who, from, to).await?,
        Call::Link { existing, new } => fs.link(who, existing, new).await?,
        Call::Symlink { target, path } => fs.symlink(who, target, path).await?,
        Call::SyncAll => fs.sync().await?,
        Call::Checkpoint => fs.checkpoint().await?,
        Call::Collect => fs.collect().await?,
        Call::Stop => session.service.signals.stop(),
    }
    Ok(0)
}

fn reply(value: impl Serialize, out: &mut [u8]) -> Result<u64, Errno> {
    encode_body(&value, out).map(|len| len as u64).ok_or(Errno::OVERFLOW)
}
