//! The runtime's side of one FD-queue.
//!
//! A lane owns one endless future, which the dispatcher polls directly. A command that has nothing
//! to wait for is thus taken, run and completed in one turn, with no task and no allocation.

use std::cell::Cell;
use std::convert::Infallible;
use std::num::NonZeroU16;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use format::queue::{Command, Completion, DEPTH, Queue, Responder};
use futures_lite::future;
use rustix::thread::futex;

use super::service::Session;
use super::worker::Worker;
use crate::Errno;

/// How long a queue with no commands is polled before it is parked.
const LINGER: Duration = Duration::from_millis(1);

/// Where the lane and its future leave things for each other.
#[derive(Default)]
struct Tray {
    command: Cell<Option<Command>>,
    outcome: Cell<Option<Result<u64, Errno>>>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Parked,
    Idle { since: Duration },
    Running,
}

pub struct Lane {
    session: Rc<Session>,
    index: usize,
    responder: Responder,
    state: State,
    tray: Rc<Tray>,
    work: Pin<Box<dyn Future<Output = Infallible>>>,
    woken: Arc<Woken>,
    waker: Waker,
}

fn queue(session: &Session, index: usize) -> &Queue<AtomicU32, DEPTH> {
    &session.attachment.control().queues[index]
}

async fn work(mut worker: Worker, tray: Rc<Tray>) -> Infallible {
    loop {
        let next = future::poll_fn(|_| tray.command.take().map_or(Poll::Pending, Poll::Ready));
        tray.outcome.set(Some(worker.execute(next.await).await));
    }
}

impl Lane {
    pub fn new(session: Rc<Session>, index: usize) -> Lane {
        let (tray, woken) = (Rc::<Tray>::default(), Arc::<Woken>::default());
        Lane {
            work: Box::pin(work(Worker::new(session.clone(), index), tray.clone())),
            waker: woken.clone().into(),
            responder: Responder::default(),
            state: State::Parked,
            session,
            index,
            tray,
            woken,
        }
    }

    pub fn is_parked(&self) -> bool {
        self.state == State::Parked
    }

    pub fn unpark(&mut self, now: Duration) {
        self.responder.unpark(queue(&self.session, self.index));
        self.state = State::Idle { since: now };
    }

    /// Starts or continues one command, and says whether there was any such work.
    pub fn step(&mut self, now: Duration) -> bool {
        match self.state {
            State::Running if self.woken.0.load(Ordering::Relaxed) => {}
            State::Running | State::Parked => return false,
            State::Idle { since } => {
                let Some(command) = self.take() else {
                    return (now > since + LINGER || self.session.has_ended()) && !self.rest();
                };
                self.tray.command.set(Some(command));
                self.state = State::Running;
            }
        }
        self.woken.0.store(false, Ordering::Relaxed);
        let Poll::Pending = self.work.as_mut().poll(&mut Context::from_waker(&self.waker));
        if let Some(outcome) = self.tray.outcome.take() {
            self.complete(outcome);
            self.state = State::Idle { since: now };
        }
        true
    }

    /// Parks the lane if it is idle. Gives false if it has work to do now.
    pub fn rest(&mut self) -> bool {
        if self.state == State::Running {
            return !self.woken.0.load(Ordering::Relaxed);
        }
        if self.session.has_ended() || self.responder.park(queue(&self.session, self.index)) {
            self.state = State::Parked;
        }
        self.is_parked()
    }

    fn take(&mut self) -> Option<Command> {
        if self.session.has_ended() {
            return None;
        }
        let taken = self.responder.take(queue(&self.session, self.index));
        taken.map_err(|violation| self.session.expel(violation)).ok()?
    }

    fn complete(&mut self, outcome: Result<u64, Errno>) {
        let code = |errno: Errno| NonZeroU16::new(errno.raw_os_error() as u16);
        let completion = Completion(outcome.map_err(|errno| code(errno).expect("0 is no errno")));
        self.responder.complete(queue(&self.session, self.index), completion, |word| {
            // The client's wait has a timeout, so a failure here only delays it.
            let _ = futex::wake(word, futex::Flags::empty(), 1);
        });
    }
}
