//! The poller that finds clients' commands and queued writes. A round costs one load for each
//! queue and log in use, and a fixed number more for doorbells, however many clients and
//! descriptors there are.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use protocol::queue::LOG;
use reactor::{Event, Poller};
use tracing::warn;

use super::lane::{Lane, QueueLane, Round};
use super::log_lane::LogLane;
use super::mail::News;
use super::scheduler::{Bid, Policy, Scheduler};
use super::service::{Service, Session};

/// Doorbells looked at in one round.
const DOORBELLS: usize = 16;
/// How long rounds follow one another before background work has its turn.
const SLICE: Duration = Duration::from_micros(10);

/// A lane that is not dormant is on the roster's list.
struct Listed<L: ?Sized = dyn Lane> {
    active: Cell<bool>,
    /// The last round that started one of its requests.
    served: Cell<u64>,
    lane: RefCell<L>,
}

fn listed(lane: impl Lane + 'static) -> Rc<Listed> {
    Rc::new(Listed { active: false.into(), served: 0.into(), lane: lane.into() })
}

struct ClientLanes {
    session: Rc<Session>,
    /// By the doorbell's numbers. Each is made when it is first used.
    lanes: [Option<Rc<Listed>>; LOG + 1],
}

struct Roster {
    clients: Vec<ClientLanes>,
    /// The client whose doorbell was looked at last.
    cursor: usize,
    /// A lane whose client has gone stays until its commands end.
    active: Vec<Rc<Listed>>,
    scheduler: Scheduler,
    /// Kept for its capacity.
    bids: Vec<Bid>,
    rounds: u64,
    last_round: Duration,
}

impl Roster {
    fn answer_doorbells(&mut self, count: usize, now: Duration) {
        for _ in 0..count.min(self.clients.len()) {
            self.cursor = if self.cursor + 1 < self.clients.len() { self.cursor + 1 } else { 0 };
            let ClientLanes { session, lanes } = &mut self.clients[self.cursor];
            let summoned = session.attachment.control().doorbell.answer();
            let Ok(numbers) = summoned.map_err(|violation| session.expel(violation)) else {
                continue;
            };
            for number in numbers {
                let listed = lanes[number].get_or_insert_with(|| match number {
                    LOG => listed(LogLane::new(session.clone())),
                    queue => listed(QueueLane::new(session.clone(), queue)),
                });
                listed.lane.borrow_mut().unpark(now);
                if !listed.active.replace(true) {
                    self.active.push(listed.clone());
                }
            }
        }
    }

    /// Continues what has been woken, and starts what the scheduler picks. Says whether there was
    /// any such work.
    fn round(&mut self, now: Duration) -> bool {
        let round = Round { previous: std::mem::replace(&mut self.last_round, now), now };
        self.rounds += 1;
        self.answer_doorbells(DOORBELLS, now);
        self.bids.clear();
        let mut resumed = false;
        for (index, listed) in self.active.iter().enumerate() {
            let (lane, served) = (&mut *listed.lane.borrow_mut(), listed.served.get());
            resumed |= lane.resume();
            self.bids.extend(lane.request(round).map(|request| Bid {
                lane: index,
                served,
                request,
            }));
        }
        self.scheduler.plan(&mut self.bids, now);
        for listed in self.bids.iter().map(|bid| &self.active[bid.lane]) {
            listed.served.set(self.rounds);
            listed.lane.borrow_mut().start(now);
        }
        self.active.retain(|listed| {
            listed.active.set(!listed.lane.borrow().is_dormant());
            listed.active.get()
        });
        resumed || !self.bids.is_empty()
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
    pub fn new(service: Rc<Service>, inbox: Receiver<News>, policy: Policy) -> Dispatcher {
        let roster = Roster {
            clients: Vec::new(),
            cursor: 0,
            active: Vec::new(),
            scheduler: Scheduler::new(policy),
            bids: Vec::new(),
            rounds: 0,
            last_round: Duration::ZERO,
        };
        Dispatcher {
            service,
            inbox,
            roster: roster.into(),
            drained: Cell::new(false),
            changed: Event::default(),
        }
    }

    /// Waits until a stop has been asked for, every command has ended and every file is closed.
    pub async fn drained(&self) {
        self.changed.until(|| self.drained.get()).await;
    }

    #[cold]
    fn read_news(&self, clients: &mut Vec<ClientLanes>) {
        for news in self.inbox.try_iter() {
            match news {
                News::Arrived(arrival) => match Session::begin(self.service.clone(), arrival) {
                    Ok(new) => {
                        clients.push(ClientLanes { session: new.into(), lanes: <_>::default() })
                    }
                    Err(error) => warn!("dropped a client: cannot watch its eventfd: {error}"),
                },
                News::Asked(asker) => drop(asker.send(self.service.status(false, None))),
                News::Left(id) => {
                    let sessions = clients.iter().map(|client| &client.session);
                    sessions.filter(|session| session.id() == id).for_each(|session| session.end());
                }
            }
        }
        if self.service.signals.stopping() && self.service.mount.wind_up() {
            clients.iter().for_each(|client| client.session.end());
        }
        clients.retain(|client| !client.session.has_ended());
    }
}

impl Poller for Dispatcher {
    fn poll(&self) -> bool {
        let (roster, reactor) = (&mut *self.roster.borrow_mut(), &self.service.reactor);
        let mut worked = self.service.signals.take();
        if worked {
            self.read_news(&mut roster.clients);
        }
        let mut now = reactor.recently();
        while now < reactor.recently() + SLICE && roster.round(now) {
            worked = true;
            now = reactor.now();
        }
        worked |= self.service.close_abandoned();

        let empty =
            roster.clients.is_empty() && roster.active.is_empty() && !self.service.is_detaching();
        if empty && !worked && self.service.signals.stopping() && !self.drained.replace(true) {
            self.changed.notify();
            worked = true;
        }
        worked
    }

    fn may_sleep(&self) -> bool {
        let (roster, mut idle) = (&mut *self.roster.borrow_mut(), true);
        roster.active.iter().for_each(|listed| idle &= listed.lane.borrow_mut().rest());
        idle && roster.clients.iter().all(|it| it.session.attachment.control().doorbell.may_sleep())
    }

    fn awake(&self) {
        let roster = &mut *self.roster.borrow_mut();
        roster.clients.iter().for_each(|it| it.session.attachment.control().doorbell.awake());
        roster.answer_doorbells(usize::MAX, self.service.reactor.now());
    }
}
