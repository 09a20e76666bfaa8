//! The state of the link, and sending one command over it.

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Deref;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use bdev::{ALIGN, Bdev, BufMut, Info, Io, Pool, Vendor};
use format::Owner;
use futures_lite::future;
use protocol::link::{self, Objection, Report};
use reactor::{Foreground, Handle};

use super::unflushed::{SHORT, Unflushed};

/// A command that has been lost this often is taken to be the cause.
const TRIES: usize = 64;

/// How the link stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Commands flow.
    Attached,
    /// Commands wait for a new session.
    Reconnecting,
    /// The drive has been silent for too long. Commands fail until it is back.
    Lost,
    /// The drive will not have this runtime, or has been given up. Commands fail for good.
    Ended(Objection),
}

/// What has happened to a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Sessions that were resumed after a break.
    pub reconnects: u64,
    /// Those of them that found the drive restarted.
    pub restarts: u64,
    /// Unflushed data that was written again after restarts.
    pub rewritten_bytes: u64,
}

/// A command that can be sent any number of times.
pub struct Command<'a, P = &'a [u8]> {
    opcode: u8,
    dwords: [u32; 2],
    parts: &'a [P],
    len: usize,
}

impl Command<'static> {
    pub fn new(opcode: u8, dwords: [u32; 2]) -> Self {
        Command { opcode, dwords, parts: &[], len: 0 }
    }

    pub fn at(opcode: u8, offset: u64) -> Self {
        Command::new(opcode, link::address(offset))
    }

    pub fn sending<P: Deref<Target = [u8]>>(self, parts: &[P]) -> Command<'_, P> {
        let len = parts.iter().map(|part| part.len()).sum();
        Command { opcode: self.opcode, dwords: self.dwords, parts, len }
    }

    pub fn fetching(self, len: usize) -> Self {
        Command { len, ..self }
    }
}

/// Why one sending of a command gave nothing.
pub enum Setback {
    /// It may or may not have been carried out, and its session is of no more use.
    Broken(io::Error),
    Refused(Objection),
    /// It did not reach the drive, and never will.
    Impossible(io::Error),
}

impl From<Setback> for io::Error {
    fn from(setback: Setback) -> io::Error {
        match setback {
            Setback::Refused(objection @ Objection::Forgotten) => {
                io::Error::new(io::ErrorKind::NotFound, objection)
            }
            Setback::Refused(objection) => io::Error::other(objection),
            Setback::Broken(error) | Setback::Impossible(error) => error,
        }
    }
}

/// Everything here runs in one [`Foreground`], all of whose tasks are woken at each change.
pub struct LinkSession {
    pub reactor: Handle,
    tasks: Weak<Foreground>,
    pub far: RefCell<Rc<dyn Bdev>>,
    pub info: Info,
    /// The most data in one command.
    pub limit: usize,
    buffers: [Pool; 2],
    pub owner: Owner,
    /// Numbers the sessions. An answer counts only while the session that asked is the latest.
    attempt: Cell<u64>,
    phase: Cell<Phase>,
    /// The drive is being taken afresh, so there is nothing to resume.
    pub claiming: Cell<bool>,
    pub patience: Duration,
    pub silence: Cell<Duration>,
    /// Until when the drive is certain to have no other owner.
    pub lease: Cell<Duration>,
    /// There have been commands since the last report.
    pub active: Cell<bool>,
    pub report: Cell<Report>,
    pub counters: Cell<Counters>,
    pub unflushed: RefCell<Unflushed>,
}

impl LinkSession {
    pub fn new(
        reactor: Handle,
        tasks: &Rc<Foreground>,
        far: Rc<dyn Bdev>,
        owner: Owner,
        patience: Duration,
    ) -> io::Result<LinkSession> {
        let limit = (far.vendor_limit() / ALIGN).max(1) * ALIGN;
        Ok(LinkSession {
            reactor,
            tasks: Rc::downgrade(tasks),
            info: far.info(),
            limit,
            buffers: [Pool::new(far.clone(), SHORT, 64)?, Pool::new(far.clone(), limit, 32)?],
            far: RefCell::new(far),
            owner,
            attempt: Cell::default(),
            phase: Cell::new(Phase::Reconnecting),
            claiming: Cell::default(),
            patience,
            silence: Cell::default(),
            lease: Cell::default(),
            active: Cell::default(),
            report: Cell::default(),
            counters: Cell::default(),
            unflushed: RefCell::new(Unflushed::new(limit)),
        })
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// Any phase but `Attached` disowns the commands that are under way.
    pub fn enter(&self, phase: Phase) {
        if !matches!(self.phase(), Phase::Ended(_)) {
            match phase {
                Phase::Attached => self.silence.set(Duration::ZERO),
                _ => self.attempt.update(|attempt| attempt + 1),
            }
            self.phase.set(phase);
            self.changed();
        }
    }

    /// Leaves the last session behind, and gives the number of the next.
    pub fn next_attempt(&self) -> u64 {
        self.enter(if self.phase() == Phase::Lost { Phase::Lost } else { Phase::Reconnecting });
        self.attempt.get()
    }

    pub fn changed(&self) {
        if let Some(tasks) = self.tasks.upgrade() {
            tasks.wake_all();
        }
    }

    /// Waits for a condition on this state.
    pub async fn until(&self, condition: impl Fn() -> bool) {
        future::poll_fn(|_| if condition() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Why commands fail at once, if they do.
    pub fn check(&self) -> io::Result<()> {
        match self.phase() {
            Phase::Attached | Phase::Reconnecting => Ok(()),
            Phase::Lost => Err(io::Error::new(
                io::ErrorKind::TimedOut,
                format!("the drive has not answered for {:?}", self.patience),
            )),
            Phase::Ended(objection) => Err(io::Error::other(objection)),
        }
    }

    /// Sends `command` until the drive answers it, in whichever session.
    pub async fn ask<P: Deref<Target = [u8]>>(
        &self,
        command: Command<'_, P>,
    ) -> io::Result<(u32, BufMut)> {
        let mut first_break = None;
        for _ in 0..TRIES {
            self.until(|| self.phase() != Phase::Reconnecting).await;
            self.check()?;
            match self.send(&command).await {
                // A drive whose own device has stalled answers everything but this.
                Err(Setback::Broken(cause)) => {
                    let now = self.reactor.now();
                    if now - *first_break.get_or_insert(now) > 4 * self.patience {
                        return Err(cause);
                    }
                }
                answer => {
                    if !self.active.replace(true) {
                        self.changed();
                    }
                    return Ok(answer?);
                }
            }
        }
        Err(io::Error::other(format!("the link broke {TRIES} times during one command")))
    }

    /// Sends `command` once, in the latest session.
    pub async fn send<P: Deref<Target = [u8]>>(
        &self,
        command: &Command<'_, P>,
    ) -> Result<(u32, BufMut), Setback> {
        let &Command { opcode, dwords: [cdw12, cdw13], parts, len } = command;
        let mut data = self.buffers[usize::from(len > SHORT)].take().truncated(len);
        let mut rest = &mut data[..];
        for part in parts {
            rest.split_off_mut(..part.len()).expect("`len` is their sum").copy_from_slice(part);
        }
        let attempt = self.attempt.get();
        let session = self.owner.run.wrapping_add(attempt);
        let mut io = self.far.borrow().vendor(Vendor { opcode, cdw12, cdw13, session }, data);
        let answer = future::poll_fn(|cx| match self.attempt.get() == attempt {
            true => Pin::new(&mut io).poll(cx).map(Some),
            false => Poll::Ready(None),
        });
        let cause = match answer.await {
            None => return Err(Setback::Broken(io::ErrorKind::TimedOut.into())),
            Some(Ok((dword, data))) => match Objection::check(dword) {
                Ok(dword) => {
                    if self.phase() == Phase::Attached {
                        self.silence.take();
                    }
                    return Ok((dword, data));
                }
                Err(objection @ Objection::Stale) => io::Error::other(objection),
                Err(objection) => return Err(Setback::Refused(objection)),
            },
            Some(Err(error)) => match error.kind() {
                io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported => {
                    return Err(Setback::Impossible(error));
                }
                _ => error,
            },
        };
        if self.phase() == Phase::Attached {
            tracing::warn!("the link to the drive is down, so I/O waits: {cause}");
            self.enter(Phase::Reconnecting);
        }
        Err(Setback::Broken(cause))
    }
}

/// Runs `operation` among `tasks`, as an operation of a device.
pub fn start<T: 'static>(
    tasks: &Foreground,
    operation: impl Future<Output = io::Result<T>> + 'static,
) -> Io<T> {
    let (completer, io) = Io::pending();
    tasks.start(async move { completer.complete(operation.await) });
    io
}
