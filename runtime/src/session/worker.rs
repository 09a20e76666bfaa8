//! Carrying out one queue's commands on the file system.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use std::rc::Rc;
use std::time::Duration;

use protocol::queue::{Call, Command, Span, WINDOW_BYTES, decode_body};
use rustix::io::Errno;
use tracing::warn;

use super::calls::answer;
use super::latency::Timed;
use super::memory::{BufferClaim, Window};
use super::service::Session;

pub struct Worker {
    session: Rc<Session>,
    buffer: BufferClaim,
    /// The private copy of a call, which is what gets parsed.
    body: Vec<u8>,
    /// What the command under way counts as.
    timed: Option<Timed>,
}

impl Worker {
    pub fn new(session: Rc<Session>, window: Rc<Window>) -> Worker {
        Worker { session, buffer: BufferClaim::new(window), body: Vec::new(), timed: None }
    }

    /// The part of the window that `command` uses must be free. It is claimed on the first poll.
    pub async fn execute(&mut self, command: Command, since: Duration) -> Result<u64, Errno> {
        self.timed = Timed::command(&command);
        let outcome = self.perform(command).await;
        self.session.attachment.requests.update(|count| count + 1);
        if let Some(kind) = self.timed {
            let service = &self.session.service;
            service.stopwatch.note(kind, since, &service.reactor);
        }
        self.buffer.release(&self.session.service.reactor).await;
        outcome
    }

    async fn perform(&mut self, command: Command) -> Result<u64, Errno> {
        let Worker { session, buffer, body, timed } = self;
        session.check_log()?;
        match command {
            Command::Read { file, offset, into } | Command::ReadApplied { file, offset, into } => {
                let (file, bounce) = (session.descriptors.get(file)?, &session.service.bounce);
                let catch_up = matches!(command, Command::Read { .. });
                Ok(buffer.fill(into, &file, offset, bounce, catch_up).await? as u64)
            }
            Command::Write { file, offset, data } | Command::TryWrite { file, offset, data } => {
                let (file, data) = (session.descriptors.get(file)?, buffer.claim(data));
                pmem::prefetch(&data);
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
            Command::Close { file } => answer(session, Call::Close { file }, &mut []).await,
            Command::Call { body: span } => {
                let mut window = buffer.claim(Span::front(WINDOW_BYTES));
                body.clear();
                // A query's vector is not worth keeping room for.
                body.shrink_to(4 * format::MAX_PATH);
                body.extend_from_slice(&window[span.range()]);
                let call = decode_body(body).map_err(|violation| session.refuse(violation))?;
                *timed = Timed::call(&call);
                answer(session, call, &mut window).await
            }
        }
    }
}
