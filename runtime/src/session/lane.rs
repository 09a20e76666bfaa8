//! The runtime's side of one FD-queue.
//!
//! Reads into different blocks of the window run at once. Any other command waits for those before
//! it, and those after it wait for it. Commands complete in their order.
#![warn(clippy::cast_possible_truncation, clippy::cast_sign_loss, clippy::cast_possible_wrap)]

use std::collections::VecDeque;
use std::num::NonZeroU16;
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use protocol::queue::{Command, Completion, DEPTH, Queue, Responder, Span};
use rustix::io::Errno;
use rustix::thread::futex;
use tracing::warn;

use super::memory::Window;
use super::runner::{Runner, Woken};
use super::scheduler::{self, Class, Request};
use super::service::Session;
use super::worker::Worker;

/// How long a queue or a log with nothing in it is polled before it is parked.
pub const LINGER: Duration = Duration::from_millis(1);

/// When this round and the one before it began.
#[derive(Clone, Copy, Default)]
pub struct Round {
    pub previous: Duration,
    pub now: Duration,
}

/// A source of requests, as the dispatcher drives it.
pub trait Lane {
    /// Polls it, since its client has rung.
    fn unpark(&mut self, now: Duration);

    /// Continues what is under way and has been woken. Says whether there was anything.
    fn resume(&mut self) -> bool;

    /// The request that could start now. A lane that has long had none parks itself.
    fn request(&mut self, round: Round) -> Option<Request>;

    /// Starts that request.
    fn start(&mut self, now: Duration);

    /// Has new work ring the doorbell. Gives false if there is work to do now.
    fn rest(&mut self) -> bool;

    /// Whether it needs nothing until its client rings.
    fn is_dormant(&self) -> bool;
}

type Outcome = Result<u64, Errno>;

enum Flight {
    /// On the runner with this index.
    Running(usize),
    /// It waits for earlier commands to complete.
    Ended(Outcome),
}

pub struct QueueLane {
    session: Rc<Session>,
    index: usize,
    responder: Responder,
    window: Rc<Window>,
    polled: bool,
    last_busy: Duration,
    /// Taken from the queue, and not started.
    next: Option<(Command, Request)>,
    /// Started and not completed, oldest first.
    flights: VecDeque<Flight>,
    /// The last command started is not a read.
    alone: bool,
    /// As many as have ever been needed at once.
    runners: Vec<Runner<(Command, Duration), Outcome>>,
    running: u64,
    woken: Woken,
}

const _: () = assert!(DEPTH <= u64::BITS as usize, "a mask has a bit for each runner");

fn queue(session: &Session, index: usize) -> &Queue<AtomicU32, DEPTH> {
    &session.attachment.control().queues[index]
}

fn read_span(command: Command) -> Option<Span> {
    match command {
        Command::Read { into, .. } | Command::ReadApplied { into, .. } => Some(into),
        _ => None,
    }
}

impl QueueLane {
    pub fn new(session: Rc<Session>, index: usize) -> QueueLane {
        QueueLane {
            window: Window::new(session.attachment.clone(), index),
            session,
            index,
            responder: Responder::default(),
            polled: false,
            last_busy: Duration::ZERO,
            next: None,
            flights: VecDeque::new(),
            alone: false,
            runners: Vec::new(),
            running: 0,
            woken: Woken::default(),
        }
    }

    fn take(&mut self, round: Round) -> Option<(Command, Request)> {
        let session = &*self.session;
        let taken = self.responder.take(queue(session, self.index));
        let (command, stamp) = taken.map_err(|violation| session.expel(violation)).ok()??;
        let file = command.file().and_then(|file| session.descriptors.get(file).ok());
        let stamp = stamp.saturating_sub(session.service.epoch);
        let since = scheduler::clamp(stamp, round.previous, round.now);
        Some((
            command,
            Request { file: file.map(|file| file.ino()), class: Class::Blocking, since },
        ))
    }

    /// The next command's request, unless it has to wait for earlier ones.
    fn startable(&self) -> Option<Request> {
        let (command, request) = self.next?;
        let joins = |span| !self.alone && self.flights.len() < DEPTH && self.window.is_free(span);
        (self.flights.is_empty() || read_span(command).is_some_and(joins)).then_some(request)
    }

    fn complete_ended(&mut self) {
        while let Some(&Flight::Ended(outcome)) = self.flights.front() {
            self.flights.pop_front();
            let code =
                |errno: Errno| u16::try_from(errno.raw_os_error()).ok().and_then(NonZeroU16::new);
            let completion = Completion(
                outcome.map_err(|errno| code(errno).expect("an errno is small and not 0")),
            );
            self.responder.complete(queue(&self.session, self.index), completion, |word| {
                // The client's wait has a timeout, so a failure here only delays it.
                let _ = futex::wake(word, futex::Flags::empty(), 1);
            });
        }
    }
}

impl Lane for QueueLane {
    fn unpark(&mut self, now: Duration) {
        self.responder.unpark(queue(&self.session, self.index));
        self.polled = true;
        self.last_busy = now;
    }

    fn resume(&mut self) -> bool {
        let woken = self.woken.take() & self.running;
        if woken == 0 {
            return false;
        }
        for flight in &mut self.flights {
            if let Flight::Running(runner) = *flight
                && woken >> runner & 1 == 1
                && let Some(outcome) = self.runners[runner].resume()
            {
                self.running &= !(1 << runner);
                *flight = Flight::Ended(outcome);
            }
        }
        self.complete_ended();
        // Its caller is likely to be back with another.
        self.unpark(self.session.service.reactor.recently());
        true
    }

    fn request(&mut self, round: Round) -> Option<Request> {
        if self.session.has_ended() {
            self.next = None;
            self.polled = false;
        } else if self.next.is_none() && self.polled {
            self.next = self.take(round);
            if self.next.is_none() && round.now > self.last_busy + LINGER {
                self.rest();
            }
        }
        self.startable()
    }

    fn start(&mut self, now: Duration) {
        let Some((command, Request { since, .. })) = self.next.take() else { return };
        let runner = self.running.trailing_ones() as usize;
        if runner == self.runners.len() {
            let mut worker = Worker::new(self.session.clone(), self.window.clone());
            let execute = async move |(command, since)| worker.execute(command, since).await;
            self.runners.push(Runner::new(&self.woken, runner, execute));
        }
        self.alone = read_span(command).is_none();
        self.last_busy = now;
        let outcome = self.runners[runner].start((command, since));
        self.running |= u64::from(outcome.is_none()) << runner;
        self.flights.push_back(outcome.map_or(Flight::Running(runner), Flight::Ended));
        self.complete_ended();
    }

    fn rest(&mut self) -> bool {
        if self.next.is_none() && self.polled {
            let queue = queue(&self.session, self.index);
            self.polled = !self.session.has_ended() && !self.responder.park(queue);
        }
        let waiting = if self.next.is_some() { self.startable().is_some() } else { self.polled };
        !waiting && !self.woken.any()
    }

    fn is_dormant(&self) -> bool {
        !self.polled && self.flights.is_empty()
    }
}
