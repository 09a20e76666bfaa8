//! The poller that finds clients' commands. A turn costs one load for each queue in use, and a
//! fixed number more for doorbells, however many clients and descriptors there are.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use bdev::{Event, Poller};
use format::queue::QUEUES;
use tracing::warn;

use super::lane::Lane;
use super::mail::News;
use super::service::{Service, Session};

/// Doorbells looked at in one turn.
const DOORBELLS: usize = 16;

type SharedLane = Rc<RefCell<Lane>>;

struct Client {
    session: Rc<Session>,
    /// Each is made when its queue is first used.
    lanes: [Option<SharedLane>; QUEUES],
}

#[derive(Default)]
struct Roster {
    clients: Vec<Client>,
    /// The client whose doorbell was looked at last.
    cursor: usize,
    /// The lanes that are not parked. One whose client has gone stays until its command ends.
    active: Vec<SharedLane>,
}

impl Roster {
    fn answer_doorbells(&mut self, count: usize, now: Duration) {
        for _ in 0..count.min(self.clients.len()) {
            self.cursor = if self.cursor + 1 < self.clients.len() { self.cursor + 1 } else { 0 };
            let Client { session, lanes } = &mut self.clients[self.cursor];
            let summoned = session.attachment.control().doorbell.answer();
            let Ok(queues) = summoned.map_err(|violation| session.expel(violation)) else {
                continue;
            };
            for queue in queues {
                let new = || Rc::new(RefCell::new(Lane::new(session.clone(), queue)));
                let lane = lanes[queue].get_or_insert_with(new);
                if lane.borrow().is_parked() {
                    lane.borrow_mut().unpark(now);
                    self.active.push(lane.clone());
                }
            }
        }
    }

    /// Calls `act` on every active lane, and takes those that it parks off the list.
    fn each_active(&mut self, mut act: impl FnMut(&mut Lane)) {
        self.active.retain(|lane| {
            let mut lane = lane.borrow_mut();
            act(&mut lane);
            !lane.is_parked()
        });
    }
}

pub struct Dispatcher {
    service: Rc<Service>,
    inbox: Receiver<News>,
    roster: RefCell<Roster>,
    drained: Cell<bool>,
    changed: Event,
}

impl Dispatcher {
    pub fn new(service: Rc<Service>, inbox: Receiver<News>) -> Dispatcher {
        let (roster, drained, changed) = Default::default();
        Dispatcher { service, inbox, roster, drained, changed }
    }

    /// Waits until a stop has been asked for, every command has ended and every file is closed.
    pub async fn drained(&self) {
        self.changed.until(|| self.drained.get()).await;
    }

    #[cold]
    fn read_news(&self, clients: &mut Vec<Client>) {
        for news in self.inbox.try_iter() {
            match news {
                News::Arrived(arrival) => match Session::begin(self.service.clone(), arrival) {
                    Ok(new) => clients.push(Client { session: new.into(), lanes: <_>::default() }),
                    Err(error) => warn!("dropped a client: cannot watch its eventfd: {error}"),
                },
                News::Left(id) => {
                    let sessions = clients.iter().map(|client| &client.session);
                    sessions.filter(|session| session.id() == id).for_each(|session| session.end());
                }
            }
        }
        if self.service.signals.stopping() {
            clients.iter().for_each(|client| client.session.end());
        }
        clients.retain(|client| !client.session.has_ended());
    }
}

impl Poller for Dispatcher {
    fn poll(&self) -> bool {
        let (roster, now) = (&mut *self.roster.borrow_mut(), self.service.reactor.recently());
        let mut worked = self.service.signals.take();
        if worked {
            self.read_news(&mut roster.clients);
        }
        roster.answer_doorbells(DOORBELLS, now);
        // Round-robin: one step for each queue.
        roster.each_active(|lane| worked |= lane.step(now));
        worked |= self.service.close_abandoned();

        let empty = roster.clients.is_empty() && roster.active.is_empty();
        if empty && !worked && self.service.signals.stopping() && !self.drained.replace(true) {
            self.changed.notify();
            worked = true;
        }
        worked
    }

    fn may_sleep(&self) -> bool {
        let (roster, mut idle) = (&mut *self.roster.borrow_mut(), true);
        roster.each_active(|lane| idle &= lane.rest());
        idle && roster.clients.iter().all(|it| it.session.attachment.control().doorbell.may_sleep())
    }

    fn awake(&self) {
        let roster = &mut *self.roster.borrow_mut();
        roster.clients.iter().for_each(|it| it.session.attachment.control().doorbell.awake());
        roster.answer_doorbells(usize::MAX, self.service.reactor.now());
    }
}
