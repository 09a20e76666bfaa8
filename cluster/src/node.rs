//! All that a node knows, and the ways in which its tasks wait and speak.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use format::cluster::Run;
use protocol::cluster::status::Counts;
use protocol::cluster::{Frame, Lane, Message, PATIENCE};
use reactor::{Event, Handle};
use runtime::replica::Replica;
use runtime::{Errno, FileSystem};
use rustc_hash::FxHashMap;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::catch_up::donor::Sessions;
use crate::chain::Chain;
use crate::etcd::Registry;
use crate::hooks::Hooks;
use crate::leases::Arbiter;
use crate::locks::Locks;
use crate::mail::{Mail, Mailbox};
use crate::membership::Membership;
use crate::net::{Arrival, Net};
use crate::{Config, End};

/// No cell is borrowed across an `await`.
pub struct Node {
    pub this: Weak<Node>,
    pub reactor: Handle,
    pub fs: FileSystem,
    pub replica: Replica,
    pub config: Config,
    pub run: Run,
    pub registry: Registry,
    pub mailbox: Mailbox,
    pub mail: Receiver<Mail>,
    pub net: RefCell<Net>,
    pub membership: RefCell<Membership>,
    pub chain: RefCell<Chain>,
    pub arbiter: RefCell<Arbiter>,
    pub locks: RefCell<Locks>,
    pub sessions: RefCell<Sessions>,
    pub counts: RefCell<Counts>,
    /// The epoch whose chain has this node in it, or 0.
    pub epoch: Cell<u64>,
    /// Since when it has not served reads, and writes.
    pub outages: Cell<[Option<Duration>; 2]>,
    calls: RefCell<FxHashMap<u64, Awaited>>,
    next_call: Cell<u64>,
    /// Notified after each arrival, and at each heartbeat.
    pub changed: Event,
    pub end: OnceCell<End>,
    pub ending: Event,
}

/// Each task, call and turn holds the node.
const MAX_TASKS: usize = 1 << 17;

/// Who is to reply, and the reply.
type Awaited = (Option<Run>, Option<Frame>);

/// A random number, which is not 0.
pub fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    rustix::io::retry_on_intr(|| getrandom(&mut bytes, GetRandomFlags::empty()))?;
    Ok(u64::from_ne_bytes(bytes).max(1))
}

impl Node {
    pub fn new(reactor: Handle, fs: FileSystem, config: Config) -> io::Result<Rc<Node>> {
        let ((mailbox, mail), net) = (Mailbox::new(reactor.bell()?), Net::new()?);
        reactor.wake_on(net.epoll.as_fd())?;
        let (run, hooks) = (Run(random()?), Rc::new(Hooks::default()));
        let (
            membership,
            arbiter,
            locks,
            sessions,
            counts,
            epoch,
            calls,
            next_call,
            changed,
            end,
            ending,
        ) = Default::default();
        let replica = Replica::new(&fs, hooks.clone(), config.window, random()?)?;
        let registry = Registry::start(&config, mailbox.clone())?;
        let node = Rc::new_cyclic(|this| Node {
            this: this.clone(),
            replica,
            registry,
            chain: Chain::new(&config, &mailbox).into(),
            outages: [Some(reactor.now()); 2].into(),
            net: net.into(),
            reactor,
            fs,
            config,
            run,
            mailbox,
            mail,
            membership,
            arbiter,
            locks,
            sessions,
            counts,
            epoch,
            calls,
            next_call,
            changed,
            end,
            ending,
        });
        hooks.attach(&node);
        Ok(node)
    }

    pub fn has_ended(&self) -> bool {
        self.end.get().is_some()
    }

    /// Stops serving and speaking, for good.
    pub fn finish(&self, end: End) {
        if self.end.set(end).is_ok() {
            self.replica.set_standing(Default::default());
            self.broadcast(&Message::Leaving);
            self.epoch.set(0);
            let mut net = self.net.borrow_mut();
            net.peers().into_iter().for_each(|peer| net.close(peer));
            [&self.changed, &self.ending, self.replica.news()].into_iter().for_each(Event::notify);
        }
    }

    pub fn fail(&self, reason: impl Into<String>) {
        self.finish(End::Failed(reason.into()));
    }

    pub fn send_on(&self, to: Run, lane: Lane, message: &Message, payload: &[u8]) {
        let (mut net, epoch) = (self.net.borrow_mut(), self.epoch.get());
        if to == self.run {
            let frame = Frame { epoch, message: message.clone(), payload: payload.into() };
            net.arrivals.push_back(Arrival::Frame(to, frame));
        } else {
            net.send(to, lane, epoch, message, payload);
        }
    }

    /// Messages to one node arrive in order, this node included.
    pub fn send(&self, to: Run, message: &Message) {
        self.send_on(to, Lane::Urgent, message, &[]);
    }

    /// The chain, from its head on. It is empty if this node is in none.
    pub fn members(&self) -> Vec<Run> {
        self.membership
            .borrow()
            .view
            .iter()
            .flat_map(|view| &view.record.chain)
            .map(|it| it.run)
            .collect()
    }

    /// The rest of the chain.
    pub fn others(&self) -> impl Iterator<Item = Run> {
        self.members().into_iter().filter(|&run| run != self.run)
    }

    pub fn broadcast(&self, message: &Message) {
        self.others().for_each(|peer| self.send(peer, message));
    }

    pub fn head(&self) -> Run {
        self.membership.borrow().view.as_ref().map_or(self.run, |view| view.record.chain[0].run)
    }

    /// Runs `work` for `peer`, unless there is more of that than any peer has reason to ask for.
    pub fn oblige(self: &Rc<Self>, peer: Run, work: impl Future<Output = ()> + 'static) {
        if Rc::strong_count(self) > MAX_TASKS {
            self.net.borrow_mut().close(peer)
        } else {
            self.reactor.spawn(work)
        }
    }

    /// Waits for `condition`, and says whether it is still `epoch`.
    pub async fn within(&self, epoch: u64, mut condition: impl FnMut() -> bool) -> bool {
        let is_over = || self.has_ended() || self.epoch.get() != epoch;
        self.changed.until(|| is_over() || condition()).await;
        !is_over()
    }

    /// Waits on behalf of a client, unless the node has been unable to serve reads, or `writes`, for too long.
    pub async fn patiently(
        &self,
        writes: bool,
        mut condition: impl FnMut() -> bool,
    ) -> Result<(), Errno> {
        let lasts = |since: Option<Duration>| {
            since.is_some_and(|since| self.reactor.now() > since + PATIENCE)
        };
        let mut outcome = Ok(());
        self.changed
            .until(|| {
                let [reads_since, writes_since] = self.outages.get();
                outcome = match () {
                    () if condition() => Ok(()),
                    () if self.has_ended() || lasts(reads_since) => Err(Errno::IO),
                    () if writes && reads_since.is_none() && lasts(writes_since) => {
                        Err(Errno::ROFS)
                    }
                    () => return false,
                };
                true
            })
            .await;
        outcome
    }

    /// A new id, under which a reply is taken `from` one node or from any.
    pub fn expect_reply(self: &Rc<Self>, from: Option<Run>) -> Call {
        let id = self.next_call.replace(self.next_call.get() + 1);
        self.calls.borrow_mut().insert(id, (from, None));
        Call { node: self.clone(), id }
    }

    /// Sends the message that `request` makes of a new id.
    pub fn call(
        self: &Rc<Self>,
        to: Run,
        lane: Lane,
        request: impl FnOnce(u64) -> Message,
    ) -> Call {
        let call = self.expect_reply(Some(to));
        self.send_on(to, lane, &request(call.id), &[]);
        call
    }

    /// Passes a reply on, and says whether anybody waits for it.
    pub fn reply(&self, from: Run, id: u64, frame: Frame) -> bool {
        let mut calls = self.calls.borrow_mut();
        calls
            .get_mut(&id)
            .filter(|call| call.0.is_none_or(|it| it == from))
            .map(|call| call.1 = Some(frame))
            .is_some()
    }
}

/// A request that may get a reply.
pub struct Call {
    node: Rc<Node>,
    pub id: u64,
}

impl Call {
    pub fn is_answered(&self) -> bool {
        self.node.calls.borrow()[&self.id].1.is_some()
    }

    pub fn take(&self) -> Option<Frame> {
        self.node.calls.borrow_mut().get_mut(&self.id)?.1.take()
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.node.calls.borrow_mut().remove(&self.id);
    }
}
