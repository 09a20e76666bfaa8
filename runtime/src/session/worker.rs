//! Carrying out one queue's commands on the file system.

use std::rc::Rc;

use format::queue::{Call, Command, DIR_BATCH, Violation, decode_body, encode_body};
use serde::Serialize;

use super::memory::Window;
use super::service::Session;
use crate::Errno;

pub struct Worker {
    session: Rc<Session>,
    window: Window,
    /// The private copy of a call, which is what gets parsed.
    body: Vec<u8>,
}

impl Worker {
    pub fn new(session: Rc<Session>, queue: usize) -> Worker {
        let window =
            Window::new(session.attachment.clone(), queue, session.service.reactor.clone());
        Worker { session, window, body: Vec::new() }
    }

    pub async fn execute(&mut self, command: Command) -> Result<u64, Errno> {
        let Worker { session, window, body } = self;
        match command {
            Command::Read { file, offset, into } => {
                let (file, bounce) = (session.descriptors.get(file)?, &session.service.bounce);
                Ok(window.fill(into.range(), &file, offset, bounce).await? as u64)
            }
            Command::Write { file, offset, data } => {
                let file = session.descriptors.get(file)?;
                file.write(offset, &window.bytes().await[data.range()]).await
            }
            Command::Sync { file } => session.descriptors.get(file)?.sync().await.map(|()| 0),
            Command::Call { body: span } => {
                let window = window.bytes().await;
                body.clear();
                body.extend_from_slice(&window[span.range()]);
                let call = decode_body(body).map_err(|violation: Violation| {
                    session.expel(violation);
                    Errno::PROTO
                })?;
                answer(session, call, window).await
            }
        }
    }
}

/// Runs `call`, writes its reply into `out` and gives the reply's length.
async fn answer(session: &Session, call: Call<'_>, out: &mut [u8]) -> Result<u64, Errno> {
    let (fs, who, files) = (&session.service.fs, session.who(), &session.descriptors);
    if matches!(call, Call::Checkpoint | Call::Collect | Call::Stop) {
        session.check_privilege()?;
    }
    match call {
        Call::Open { path, how } => return reply(files.add(fs.open(who, path, how)).await?, out),
        Call::FileStat { file } => return reply(files.get(file)?.stat(), out),
        Call::Stat { path, follow } => return reply(fs.stat(who, path, follow).await?, out),
        Call::ReadLink { path } => return reply(fs.read_link(who, path).await?, out),
        Call::Status => return reply(session.status(), out),
        Call::ReadDir { file, after } => {
            return reply(files.get(file)?.read_dir(after, DIR_BATCH).await?, out);
        }
        Call::Close { file } => files.close(file)?,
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
