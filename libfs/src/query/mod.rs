//! Queries, which run in the drive.
//!
//! A [`Search`] is encoded as a job and sent with a path. The drive answers with a stream of
//! encoded findings, a part with each call, which a [`Query`] decodes into [`Finding`]s. A query
//! that has a number still takes memory in the runtime, so it is cancelled on an error and on drop.
#![warn(clippy::cast_possible_truncation, clippy::cast_possible_wrap, clippy::cast_sign_loss)]

mod finding;
mod search;

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use protocol::query::{self as wire, Effort, QUERIES};
use protocol::queue::Call;
use protocol::queue::query::{self as call, Reply};
use rustix::io::Errno;

use crate::engine::Connection;
use crate::os::Socket;
use crate::path::bytes;
pub use finding::{Finding, Problem, ProblemKind};
pub use search::{Grep, Report, Search};

/// The findings of a query, as they come. The drive works only while they are asked for, and
/// dropping this cancels the rest. After an error there is nothing more.
pub struct Query {
    connection: Arc<Connection<Socket>>,
    top: Arc<Path>,
    /// The file that findings are about.
    path: Arc<Path>,
    /// Its number in the runtime, until it has ended there.
    number: Option<u32>,
    /// The findings that have been fetched, of which those before `at` have been decoded.
    stream: Vec<u8>,
    at: usize,
    /// The parts so far of a long line.
    line: Vec<u8>,
    /// What the drive did, once the last finding has been taken.
    effort: Option<Effort>,
    failed: bool,
    cancelled: Arc<AtomicBool>,
}

/// Cancels a [`Query`] from another thread.
#[derive(Clone, Debug)]
pub struct Canceller(Arc<AtomicBool>);

impl Canceller {
    /// Makes the query fail with `ECANCELED`, within some tens of milliseconds if it is waited for.
    pub fn cancel(&self) {
        self.0.store(true, Relaxed);
    }
}

impl Query {
    pub(crate) fn start(
        connection: Arc<Connection<Socket>>,
        path: &Path,
        search: Search<'_>,
    ) -> io::Result<Query> {
        let job = search.encode()?;
        let start = call::Call::Start { path: bytes(&path)?, job: &job };
        let Reply { query: number, findings } =
            connection.call(Call::Query(start)).map_err(name_the_limit)?;
        if let Ok(Some((wire::Finding::Refused(reason), _))) = wire::Finding::decode(&findings) {
            return Err(io::Error::new(ErrorKind::InvalidInput, reason));
        }
        let top: Arc<Path> = path.into();
        Ok(Query {
            connection,
            path: top.clone(),
            top,
            number,
            stream: findings,
            at: 0,
            line: Vec::new(),
            effort: None,
            failed: false,
            cancelled: Arc::default(),
        })
    }

    pub(crate) fn effort(&self) -> Option<Effort> {
        self.effort
    }

    /// A way to cancel the query while another thread waits for its next finding.
    pub fn canceller(&self) -> Canceller {
        Canceller(self.cancelled.clone())
    }

    fn next_finding(&mut self) -> io::Result<Option<Finding>> {
        loop {
            if self.cancelled.load(Relaxed) {
                return Err(Errno::CANCELED.into());
            }
            let decoded =
                wire::Finding::decode(&self.stream[self.at..]).map_err(|_| Errno::PROTO)?;
            // Neighbours come last, and take much of the runtime's memory until they have been
            // fetched. So all are fetched at once, however slowly the caller takes them.
            let is_ready = |(finding, _): &_| {
                self.number.is_none() || !matches!(finding, wire::Finding::Neighbour { .. })
            };
            let Some((finding, len)) = decoded.filter(is_ready) else {
                self.fetch()?;
                continue;
            };
            self.at += len;
            let path = self.path.clone();
            return Ok(Some(match finding {
                wire::Finding::File(below) => {
                    self.path = match below {
                        b"" => self.top.clone(),
                        _ => self.top.join(OsStr::from_bytes(below)).into(),
                    };
                    continue;
                }
                wire::Finding::Line { number, text } => {
                    Finding::Line { path, number, text: text.to_vec() }
                }
                wire::Finding::LinePart { first, text } => {
                    if first {
                        self.line.clear();
                    }
                    self.line.extend_from_slice(text);
                    continue;
                }
                wire::Finding::LineEnd { number } => {
                    Finding::Line { path, number, text: std::mem::take(&mut self.line) }
                }
                wire::Finding::Count(lines) => Finding::Count { path, lines },
                wire::Finding::Neighbour { index, distance } => {
                    Finding::Neighbor { path, index, distance }
                }
                wire::Finding::Problem(problem) => {
                    Finding::Problem { path, problem: Problem(problem) }
                }
                wire::Finding::Sum(wire::Totals { count, sum, min, max }) => {
                    Finding::Sum { count, sum, range: (count > 0).then_some((min, max)) }
                }
                wire::Finding::Refused(reason) => {
                    return Err(io::Error::new(ErrorKind::InvalidInput, reason));
                }
                wire::Finding::End(effort) => {
                    self.effort = Some(effort);
                    return Ok(None);
                }
            }));
        }
    }

    fn fetch(&mut self) -> io::Result<()> {
        let next = call::Call::Next(self.number.take().ok_or(Errno::PROTO)?);
        let reply: Reply = self.connection.call(Call::Query(next)).map_err(name_the_budget)?;
        self.number = reply.query;
        self.stream.drain(..std::mem::take(&mut self.at));
        self.stream.extend_from_slice(&reply.findings);
        Ok(())
    }

    fn cancel(&mut self) {
        if let Some(number) = self.number.take() {
            // This fails only without a runtime, and then nothing is left to cancel.
            let _ = self.connection.call::<Reply>(Call::Query(call::Call::Cancel(number)));
        }
    }
}

fn name_the_limit(error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::WouldBlock {
        return name_the_budget(error);
    }
    let own = QUERIES / 2;
    let text = format!("a user has at most {own} queries, and all have {QUERIES}; let some end");
    io::Error::new(ErrorKind::QuotaExceeded, text)
}

fn name_the_budget(error: io::Error) -> io::Error {
    if error.kind() != ErrorKind::OutOfMemory {
        return error;
    }
    let text = "there is too little memory for this query; end those that are paused, ask for \
                less, or raise `csdfs serve --query-memory`";
    io::Error::new(ErrorKind::OutOfMemory, text)
}

impl Iterator for Query {
    type Item = io::Result<Finding>;

    fn next(&mut self) -> Option<io::Result<Finding>> {
        if self.failed || self.effort.is_some() {
            return None;
        }
        let next = self.next_finding();
        if next.is_err() {
            self.failed = true;
            self.cancel();
        }
        next.transpose()
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl std::fmt::Debug for Query {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Query").field("path", &self.top).finish_non_exhaustive()
    }
}
