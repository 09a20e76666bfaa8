//! The runtime's side of one write log, whose entries it applies one at a time.

use std::rc::Rc;
use std::time::Duration;

use super::lane::{LINGER, Lane, Round};
use super::runner::{Runner, Woken};
use super::scheduler::{Class, Request};
use super::service::Session;

pub struct LogLane {
    session: Rc<Session>,
    polled: bool,
    last_busy: Duration,
    /// The write at the head, as first seen there. Whoever needs the client's writes applies them
    /// too, so it may have gone since; starting it then takes the next, or nothing.
    head: Option<Request>,
    runner: Runner<(), ()>,
    running: bool,
    woken: Woken,
}

impl LogLane {
    pub fn new(session: Rc<Session>) -> LogLane {
        let (woken, own) = (Woken::default(), session.clone());
        let publish = async move |()| {
            // It fails only once the file system has halted, which the board tells the client.
            let _ = own.sharing().publish().await;
        };
        let (runner, last_busy) = (Runner::new(&woken, 0, publish), Duration::ZERO);
        LogLane { session, polled: false, last_busy, head: None, runner, running: false, woken }
    }
}

impl Lane for LogLane {
    fn unpark(&mut self, now: Duration) {
        self.session.attachment.control().board.unpark();
        self.polled = true;
        self.last_busy = now;
    }

    fn resume(&mut self) -> bool {
        let woken = self.woken.take() != 0 && self.running;
        if woken {
            self.running = self.runner.resume().is_none();
        }
        woken
    }

    fn request(&mut self, Round { now, .. }: Round) -> Option<Request> {
        let session = &*self.session;
        // What a departed client has queued is applied as it is detached.
        self.polled &= !session.has_ended();
        if self.running || !self.polled {
            return None;
        }
        if self.head.is_none() {
            let request = |file| Request { file, class: Class::Queued, since: now };
            self.head = session.sharing().peek().map(request);
        }
        session.offer_room(self.head.is_none());
        let Some(head) = self.head else {
            if session.check_log().is_ok() && now > self.last_busy + LINGER {
                self.rest();
            }
            return None;
        };
        self.last_busy = now;
        Some(if session.wants_room() { Request { class: Class::Full, ..head } } else { head })
    }

    fn start(&mut self, _now: Duration) {
        self.head = None;
        self.running = self.runner.start(()).is_none();
    }

    fn rest(&mut self) -> bool {
        if self.running {
            return !self.woken.any();
        }
        let session = &*self.session;
        let is_empty =
            || self.head.is_none() && session.sharing().peek().is_none() && !session.wants_room();
        self.polled = self.polled
            && !session.has_ended()
            && !session.attachment.control().board.park(is_empty);
        !self.polled
    }

    fn is_dormant(&self) -> bool {
        !self.polled && !self.running
    }
}
