//! Messages to other nodes and to this one, and the requests that wait for a reply.

use std::cell::{Cell, RefCell, RefMut};
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;

use format::cluster::Run;
use protocol::cluster::{Frame, Lane, Message};
use reactor::Handle;
use rustc_hash::FxHashMap;

use crate::net::Net;

/// The most calls, and tasks that work for other nodes, together. Each holds the transport.
const MAX_TASKS: usize = 1 << 17;

pub struct Transport {
    reactor: Handle,
    run: Run,
    net: RefCell<Net>,
    /// The epoch that outgoing frames bear.
    epoch: Cell<u64>,
    calls: RefCell<FxHashMap<u64, Awaited>>,
    next_call: Cell<u64>,
}

struct Awaited {
    /// The node that is to reply, or `None` for any.
    from: Option<Run>,
    reply: Option<Frame>,
}

impl Transport {
    pub fn new(reactor: &Handle, run: Run) -> io::Result<Rc<Transport>> {
        let net = Net::new()?;
        reactor.wake_on(net.as_fd())?;
        Ok(Rc::new(Transport {
            reactor: reactor.clone(),
            run,
            net: net.into(),
            epoch: Cell::new(0),
            calls: RefCell::default(),
            next_call: Cell::new(0),
        }))
    }

    /// This node.
    pub fn run(&self) -> Run {
        self.run
    }

    pub fn net(&self) -> RefMut<'_, Net> {
        self.net.borrow_mut()
    }

    pub fn is_up(&self, peer: Run) -> bool {
        self.net.borrow().is_up(peer)
    }

    pub fn set_epoch(&self, epoch: u64) {
        self.epoch.set(epoch);
    }

    pub fn send_on(&self, to: Run, lane: Lane, message: &Message, payload: &[u8]) {
        let epoch = self.epoch.get();
        if to == self.run {
            let frame = Frame { epoch, message: message.clone(), payload: payload.into() };
            self.net().loop_back(to, frame);
        } else {
            self.net().send(to, lane, epoch, message, payload);
        }
    }

    /// Messages to one node arrive in order, this node included.
    pub fn send(&self, to: Run, message: &Message) {
        self.send_on(to, Lane::Urgent, message, &[]);
    }

    /// Runs `work` for `peer`, unless there is more of that than any peer has reason to ask for.
    pub fn spawn_for(self: &Rc<Self>, peer: Run, work: impl Future<Output = ()> + 'static) {
        if Rc::strong_count(self) > MAX_TASKS {
            return self.net().close(peer);
        }
        let counted = self.clone();
        self.reactor.spawn(async move {
            work.await;
            drop(counted);
        });
    }

    /// A new id, under which a reply is taken `from` one node or from any.
    pub fn expect_reply(self: &Rc<Self>, from: Option<Run>) -> Call {
        let id = self.next_call.replace(self.next_call.get() + 1);
        self.calls.borrow_mut().insert(id, Awaited { from, reply: None });
        Call { transport: self.clone(), id }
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

    /// Hands a reply to its call, and says whether that is still waiting.
    pub fn deliver(&self, from: Run, id: u64, frame: Frame) -> bool {
        let mut calls = self.calls.borrow_mut();
        let call = calls.get_mut(&id).filter(|call| call.from.is_none_or(|it| it == from));
        call.map(|call| call.reply = Some(frame)).is_some()
    }
}

/// A request that may get a reply.
pub struct Call {
    transport: Rc<Transport>,
    id: u64,
}

impl Call {
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn is_answered(&self) -> bool {
        self.transport.calls.borrow()[&self.id].reply.is_some()
    }

    pub fn take(&self) -> Option<Frame> {
        self.transport.calls.borrow_mut().get_mut(&self.id)?.reply.take()
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.transport.calls.borrow_mut().remove(&self.id);
    }
}
