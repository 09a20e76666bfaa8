//! What the threads have for the reactor.

use std::sync::mpsc::{Receiver, Sender, channel};

use format::cluster::Run;
use reactor::Bell;

use crate::etcd::Stored;
use crate::net::Greeted;

pub enum Mail {
    /// What etcd holds, after a proposal or not; or why it did not say.
    Registry { stored: Result<Stored, String>, proposed: bool },
    /// A connection that another node has made.
    Accepted(Box<Greeted>),
    /// Both connections to a node, or why there are none.
    Dialled(Run, Result<Vec<Greeted>, String>),
    /// A chunk of this node's, unless it did not shrink.
    Compressed { epoch: u64, seq: u64, bytes: Option<Vec<u8>> },
}

#[derive(Clone)]
pub struct Mailbox(Sender<Mail>, Bell);

impl Mailbox {
    pub fn new(bell: Bell) -> (Mailbox, Receiver<Mail>) {
        let (sender, receiver) = channel();
        (Mailbox(sender, bell), receiver)
    }

    /// Says whether the node is still there.
    pub fn post(&self, mail: Mail) -> bool {
        self.0.send(mail).inspect(|()| self.1.ring()).is_ok()
    }
}
