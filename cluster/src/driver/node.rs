//! The top of the driver. Events come in here, from the network, the threads, the timers and the
//! runtime, and go to the part that they are for.

use std::any::Any;
use std::cell::{Cell, OnceCell};
use std::io;
use std::net::TcpListener;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use format::cluster::{Member, Run};
use futures_lite::future;
use protocol::cluster::status::{self, Counts};
use protocol::cluster::{Conflict, Frame, LockRequest, Message, Want};
use reactor::{Handle, Poller};
use runtime::replica::{Peers, Pending, Replica, Standing, uptime};
use runtime::{Errno, FileSystem};
use tracing::{error, info, warn};

use super::catch_up::{CatchUp, Donor};
use super::group::Group;
use super::join::{Join, random};
use super::leases::LeaseService;
use super::locks::LockService;
use super::replicator::Replicator;
use super::transport::Transport;
use super::view_change::ViewChange;
use crate::compress::{Compressed, Compressor};
use crate::config::Config;
use crate::etcd::{self, Gateway};
use crate::membership::{End, Membership, NewView};
use crate::net::{Arrival, Handshake};

const HEARTBEAT: Duration = Duration::from_millis(200);
/// The heartbeats for which a node's device may hold up another node. A donor waits four times as
/// long for the next request.
const STUCK_TICKS: u32 = 150;
/// How long changes gather, when no `fsync` waits for them and they fill no chunk.
const LINGER: Duration = Duration::from_millis(2);
/// How long a node that is stopping waits for its last changes to reach the others.
const LAST_DRAIN: Duration = Duration::from_secs(5);

/// What the threads report to the reactor.
enum Completion {
    Etcd(etcd::Reply),
    Handshake(Handshake),
    Compression(Compressed),
}

pub struct Node {
    this: Weak<Node>,
    reactor: Handle,
    config: Config,
    replica: Rc<Replica>,
    completions: Receiver<Completion>,
    transport: Rc<Transport>,
    group: Rc<Group>,
    replicator: Rc<Replicator>,
    leases: Rc<LeaseService>,
    locks: Rc<LockService>,
    donor: Rc<Donor>,
    catch_up_inodes: Cell<u64>,
    catch_up_bytes: Cell<u64>,
}

impl Node {
    pub fn start(
        reactor: Handle,
        fs: FileSystem,
        config: Config,
        listener: TcpListener,
    ) -> io::Result<Rc<Node>> {
        let (sender, completions) = channel();
        let bell = reactor.bell()?;
        let report = move |completion| drop(sender.send(completion).map(|()| bell.ring()));
        let transport = Transport::new(&reactor, Run(random()?))?;
        let hooks = Rc::new(Hooks::default());
        let replica = Rc::new(Replica::new(&fs, hooks.clone(), config.window, random()?)?);

        let identity = config.etcd_identity.as_ref();
        let gateway = Gateway::new(config.etcd.clone(), identity, config.etcd_login.clone());
        let etcd = etcd::Client::start(gateway, &config.cluster, via(&report, Completion::Etcd))?;
        let name = config.node.clone();
        let membership = Membership::new(transport.run(), name, config.min_copies, reactor.now());
        let group = Group::new(&reactor, &replica, &transport, etcd, membership);
        let compressor = || Compressor::new(config.cpus, via(&report, Completion::Compression));
        let compressor = config.compress.then(compressor);
        let replicator = Replicator::new(&reactor, &replica, &transport, &group, compressor);
        let node = Rc::new_cyclic(|this| Node {
            this: this.clone(),
            leases: LeaseService::new(&reactor, &replica, &transport, &group, &replicator),
            locks: LockService::new(&replica, &transport, &group),
            donor: Donor::new(&reactor, &replica, &transport, &group),
            reactor: reactor.clone(),
            config,
            replica,
            completions,
            transport,
            group,
            replicator,
            catch_up_inodes: Cell::new(0),
            catch_up_bytes: Cell::new(0),
        });
        hooks.0.get_or_init(|| Rc::downgrade(&node));

        reactor.expect_company();
        reactor.add_poller(Rc::downgrade(&(node.clone() as Rc<dyn Poller>)));
        reactor.spawn(node.clone().join(fs, listener, via(&report, Completion::Handshake)));
        reactor.spawn(node.clone().beat());
        reactor.spawn(node.clone().send_chunks(false));
        reactor.spawn(node.clone().send_chunks(true));
        Ok(node)
    }

    async fn join(
        self: Rc<Self>,
        fs: FileSystem,
        listener: TcpListener,
        report: impl Fn(Handshake) + Send + Sync + 'static,
    ) {
        let Node { reactor, config, replica, transport, group, catch_up_inodes, .. } = &*self;
        let fs = &fs;
        let catch_up =
            CatchUp { reactor, config, fs, replica, transport, group, inodes: catch_up_inodes };
        let join = Join { reactor, config, fs, replica, transport, group, catch_up };
        if let Err(reason) = join.run(listener, Arc::new(report)).await {
            group.fail(reason);
        }
    }

    async fn beat(self: Rc<Self>) {
        while !self.group.has_ended() {
            self.group.step(|it| it.begin_tick(self.reactor.now()));
            let is_stuck = self.replica.tick() > STUCK_TICKS;
            if is_stuck {
                // The process cannot end, and give its reason, until the device answers.
                error!(event = "stuck", "this node's device is stuck, so it leaves the cluster");
            }
            if is_stuck || self.replica.is_halted() {
                return self.group.fail("this node's device has failed or is stuck, so it has left the cluster; check the device, then serve it again");
            }
            self.replicator.send_heartbeats();
            self.group.dial_missing(&self.config.address);
            self.group.step(|it| it.end_tick(self.group.time()));
            self.donor.tick(4 * STUCK_TICKS);
            self.group.notify();
            self.reactor.sleep(HEARTBEAT).await;
        }
    }

    /// Sends each chunk as soon as it is full, or `all` changes once they have lingered.
    async fn send_chunks(self: Rc<Self>, all: bool) {
        let Node { replica, group, .. } = &*self;
        while !group.has_ended() {
            replica.news().until(|| replica.has_chunk(all) || group.has_ended()).await;
            if all {
                self.reactor.sleep(LINGER).await;
            }
            self.replicator.send(all);
            self.leases.release_surplus();
        }
    }

    fn begin_epoch(self: &Rc<Self>, NewView { epoch, members, removed }: NewView) {
        self.replicator.begin_epoch(&members);
        self.leases.begin_epoch(members.clone());
        // The last heartbeat tells a node that has been left out to look into etcd.
        self.replicator.send_heartbeats();
        removed.into_iter().for_each(|peer| self.transport.net().close(peer));
        let node = self.clone();
        self.reactor.spawn(async move {
            let Node { config, replica, transport, group, replicator, locks, .. } = &*node;
            let change = ViewChange { epoch, config, replica, transport, group, replicator, locks };
            if let Some(last_flushed) = change.run().await {
                node.activate(epoch, &members, last_flushed);
            }
        });
    }

    fn activate(&self, epoch: u64, members: &[Run], last_flushed: u64) {
        assert_eq!(epoch, self.group.epoch(), "the flush was for another epoch");
        let is_first = self.group.step(|it| it.activate(self.group.time()));
        self.replicator.activate(last_flushed);
        self.locks.activate();
        // The nodes of an active epoch have caught up.
        self.donor.close(members);
        if is_first {
            self.catch_up_bytes.set(self.transport.net().traffic());
        }
        let (copies, least) = (members.len(), self.config.min_copies);
        match copies >= least {
            true => info!(event = "writable", "serving in epoch {epoch}, with {copies} copies"),
            false => warn!(
                event = "read_only",
                "serving only reads in epoch {epoch}: the chain has {copies} of the {least} nodes that --min-copies asks for"
            ),
        }
        self.group.notify();
    }

    fn complete(self: &Rc<Self>, completion: Completion) {
        match completion {
            Completion::Etcd(reply) => {
                self.group.learn(reply).into_iter().for_each(|view| self.begin_epoch(view))
            }
            _ if self.group.has_ended() => {}
            Completion::Handshake(handshake) => {
                let has_dialled = self.transport.net().finish_handshake(handshake);
                if has_dialled {
                    self.replicator.send_heartbeats();
                }
            }
            Completion::Compression(compressed) => self.replicator.compressed(compressed),
        }
    }

    fn route(&self, from: Run, frame: Frame) {
        let Node { transport, group, replicator, leases, locks, .. } = self;
        let is_current = group.step(|it| it.hear(from, frame.epoch));
        let from_head = from == group.head();
        match frame.message {
            Message::Ping { clock, stable } => {
                transport.send(from, &group.step(|it| it.ping(from, clock, is_current, uptime())));
                if is_current {
                    replicator.trim(from, stable);
                }
            }
            Message::Pong { clock, promise } => {
                group.step(|it| it.pong(from, clock, is_current, promise, group.time()))
            }
            Message::Leaving => group.step(|it| it.leaving(from, self.reactor.now())),
            Message::Ask { id, ask } => self.donor.ask(from, id, ask),
            Message::Answer { id, .. } => drop(transport.deliver(from, id, frame)),
            // The flush that began this epoch has made up for whatever is dropped here.
            _ if !is_current => {}
            Message::Kept(head) => replicator.receive(head, frame.payload),
            Message::Flushed(flushed) => group.step(|it| it.flushed(from, flushed)),
            Message::Ready => group.step(|it| it.ready(from)),
            Message::Chunk { head, stable } => replicator.pass_on(head, stable, frame.payload),
            Message::Ack { seq } => replicator.acknowledged(from, seq),
            Message::Request { id, wants } => leases.arbitrate(|it| it.request(from, id, wants)),
            Message::Yielded { turn } => leases.arbitrate(|it| it.yielded(from, turn)),
            Message::Done { turn, free } => leases.arbitrate(|it| it.done(from, turn, free)),
            Message::Lock { id, request } => locks.decide(from, id, request),
            Message::Barrier { id } => replicator.answer_barrier(from, id),
            Message::Passed { id } => drop(transport.deliver(from, id, frame)),
            // Only the head may send the rest.
            _ if !from_head => {}
            Message::Yield { turn, wants } => leases.yield_to(from, turn, wants),
            Message::Grant { id, turn } => leases.granted(from, id, turn, frame),
            Message::Free(inodes) => leases.freed(&inodes),
            Message::Locked { id, conflict } => locks.decided(from, id, conflict, frame),
        }
    }

    pub async fn ended(&self) -> End {
        self.group.ended().await
    }

    pub fn status(&self) -> status::Cluster {
        let membership = self.group.membership();
        let record = membership.record();
        let (state, reason) = membership.stage(uptime());
        let (counts, compressors) = self.replicator.work();
        let peer = |Member { name, address, run, .. }: &Member| status::Peer {
            name: name.clone(),
            address: address.clone(),
            lag_bytes: self.replicator.chain().lag_of(*run),
        };
        status::Cluster {
            name: self.config.cluster.clone(),
            node: self.config.node.clone(),
            state,
            reason,
            epoch: record.map_or(0, |record| record.epoch),
            chain: record.iter().flat_map(|record| &record.chain).map(peer).collect(),
            min_copies: self.config.min_copies as u64,
            lag_bytes: self.replica.lag(),
            leases: self.replica.lease_count() as u64,
            compressors: compressors as u64,
            etcd_error: membership.etcd_error().map(Into::into),
            counts: Counts {
                lease_requests: self.leases.requests(),
                catch_up_inodes: self.catch_up_inodes.get(),
                catch_up_bytes: self.catch_up_bytes.get(),
                ..counts
            },
        }
    }
}

/// The callback by which a thread reports one kind of completion.
fn via<T, R: Fn(Completion) + Clone>(
    report: &R,
    kind: fn(T) -> Completion,
) -> impl Fn(T) + use<T, R> {
    let report = report.clone();
    move |outcome| report(kind(outcome))
}

impl Poller for Node {
    fn poll(&self) -> bool {
        let mut worked = self.transport.net().poll();
        let Some(node) = self.this.upgrade() else { return false };
        while let Ok(completion) = self.completions.try_recv() {
            worked = true;
            node.complete(completion);
        }
        let next = || self.transport.net().next_arrival();
        while let Some(arrival) = next() {
            worked = true;
            match arrival {
                Arrival::Down(peer) => {
                    self.group.step(|it| it.link_down(peer, self.reactor.now()));
                    self.donor.close(&[peer]);
                }
                Arrival::Frame(..) if self.group.has_ended() => {}
                Arrival::Frame(from, frame) => self.route(from, frame),
            }
        }
        if worked {
            self.group.notify();
        }
        worked
    }

    fn may_sleep(&self) -> bool {
        self.transport.net().is_idle()
    }
}

/// The node, as the runtime sees it.
#[derive(Default)]
struct Hooks(OnceCell<Weak<Node>>);

impl Hooks {
    fn with<T: 'static, F>(&self, start: impl FnOnce(Rc<Node>) -> F) -> Pending<T>
    where
        F: Future<Output = Result<T, Errno>> + 'static,
    {
        match self.0.get().and_then(Weak::upgrade) {
            Some(node) => Box::pin(start(node)),
            None => Box::pin(future::ready(Err(Errno::IO))),
        }
    }
}

impl Peers for Hooks {
    fn await_service(&self, writes: bool) -> Pending<()> {
        self.with(async move |node| {
            let serves = |it: Standing| it.serves() && (it.writable || !writes);
            node.group.until_or_outage(writes, || serves(node.replica.standing())).await
        })
    }

    fn lease(&self, wants: Vec<Want>) -> Pending<Box<dyn Any>> {
        self.with(async |node| Ok(Box::new(node.leases.obtain(wants).await?) as _))
    }

    fn replicate(&self) -> Pending<()> {
        self.with(|node| {
            let seq = node.replicator.send(true);
            async move {
                let is_durable = || node.replicator.chain().is_durable(seq);
                node.group.until_or_outage(true, is_durable).await.map_err(|_| Errno::IO)
            }
        })
    }

    fn barrier(&self) -> Pending<()> {
        self.with(async |node| node.replicator.barrier().await)
    }

    fn lock(&self, request: LockRequest) -> Pending<Option<Conflict>> {
        self.with(|node| {
            let call = node.locks.ask(request);
            async move { node.locks.answer(call?).await }
        })
    }

    fn leave(&self) -> Pending<()> {
        self.with(async |node| {
            let seq = node.replicator.send(true);
            let deadline = node.reactor.now() + LAST_DRAIN;
            let is_stable = || node.replicator.chain().stable() >= seq;
            node.group.until(|| is_stable() || node.reactor.now() > deadline).await;
            node.group.leave().await
        })
    }
}
