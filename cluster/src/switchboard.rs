//! The poller, which hands what arrives to the part of the protocol that it is for.

use std::rc::Rc;

use format::cluster::Run;
use protocol::cluster::{Frame, Message};
use reactor::Poller;

use crate::catch_up::donor;
use crate::chain::{incoming, outgoing};
use crate::mail::Mail;
use crate::membership::{self, heartbeat, history};
use crate::net::Arrival;
use crate::node::Node;
use crate::{leases, locks};

impl Poller for Node {
    fn poll(&self) -> bool {
        let mut worked = self.net.borrow_mut().poll();
        let Some(node) = &self.this.upgrade() else { return false };
        while let Ok(mail) = self.mail.try_recv() {
            worked = true;
            match mail {
                mail if !self.has_ended() => open(node, mail),
                Mail::Registry { stored: Ok(stored), .. } => history::learn_late(node, stored),
                _ => {}
            }
        }
        let next = || self.net.borrow_mut().arrivals.pop_front();
        while let Some(arrival) = next() {
            worked = true;
            match arrival {
                Arrival::Down(peer) => {
                    membership::link_down(node, peer);
                    donor::forget(node, peer);
                }
                Arrival::Frame(..) if self.has_ended() => {}
                Arrival::Frame(from, frame) => route(node, from, frame),
            }
        }
        if worked {
            self.changed.notify();
        }
        worked
    }

    fn may_sleep(&self) -> bool {
        let mut net = self.net.borrow_mut();
        !net.poll() && net.arrivals.is_empty()
    }
}

fn open(node: &Rc<Node>, mail: Mail) {
    match mail {
        Mail::Registry { stored, proposed } => membership::learn(node, stored, proposed),
        Mail::Accepted(greeted) => node.net.borrow_mut().add(*greeted),
        Mail::Dialled(peer, outcome) => membership::dial::dialled(node, peer, outcome),
        Mail::Compressed { epoch, seq, bytes } => outgoing::compressed(node, epoch, seq, bytes),
    }
}

fn route(node: &Rc<Node>, from: Run, frame: Frame) {
    let is_current = membership::hear(node, from, frame.epoch);
    let from_head = from == node.head();
    match frame.message {
        Message::Ping { clock, stable } => {
            heartbeat::ping(node, from, clock, is_current);
            if is_current {
                incoming::stable(node, from, stable);
            }
        }
        Message::Pong { clock, promise } => heartbeat::pong(node, from, clock, is_current, promise),
        Message::Leaving => heartbeat::leaving(node, from),
        Message::Ask { id, ask } => donor::ask(node, from, id, ask),
        Message::Answer { id, .. } => drop(node.reply(from, id, frame)),
        // The flush that began this epoch has made up for whatever is dropped here.
        _ if !is_current => {}
        Message::Kept(head) => incoming::receive(node, head, frame.payload),
        Message::Flushed(flushed) => membership::flushed(node, from, flushed),
        Message::Ready => membership::with_peer(node, from, |it| it.ready = true),
        Message::Chunk { head, stable } => incoming::pass_on(node, head, stable, frame.payload),
        Message::Ack { seq } => outgoing::acknowledged(node, from, seq),
        Message::Request { id, wants } => leases::arbitrate(node, |it| it.request(from, id, wants)),
        Message::Yielded { turn } => leases::arbitrate(node, |it| it.yielded(from, turn)),
        Message::Done { turn, free } => leases::arbitrate(node, |it| it.done(from, turn, free)),
        Message::Yield { turn, wants } if from_head => leases::give_up(node, turn, wants),
        Message::Grant { id, turn } if from_head => leases::granted(node, id, turn, frame),
        Message::Free(inodes) if from_head => leases::freed(node, &inodes),
        Message::Lock { id, request } => locks::decide(node, from, id, request),
        Message::Locked { id, conflict } if from_head => locks::decided(node, id, conflict, frame),
        Message::Barrier { id } => outgoing::pass_barrier(node, from, id),
        Message::Passed { id } => drop(node.reply(from, id, frame)),
        Message::Yield { .. }
        | Message::Grant { .. }
        | Message::Free(_)
        | Message::Locked { .. } => {}
    }
}
