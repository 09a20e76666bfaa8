//! The cluster, as the runtime sees it.

use std::any::Any;
use std::cell::OnceCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures_lite::future;
use protocol::cluster::{Conflict, LockRequest, Want};
use runtime::Errno;
use runtime::replica::{Peers, Pending};

use crate::chain::outgoing;
use crate::membership::history;
use crate::node::Node;
use crate::{End, leases, locks};

/// How long a node that is stopping waits for its last changes to reach the others.
const FAREWELL: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Hooks(OnceCell<Weak<Node>>);

impl Hooks {
    pub fn attach(&self, node: &Rc<Node>) {
        self.0.get_or_init(|| Rc::downgrade(node));
    }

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
            let serves = |it: runtime::replica::Standing| it.serves() && (it.writable || !writes);
            node.patiently(writes, || serves(node.replica.standing())).await
        })
    }

    fn lease(&self, wants: Vec<Want>) -> Pending<Box<dyn Any>> {
        self.with(async |node| Ok(Box::new(leases::obtain(&node, wants).await?) as _))
    }

    fn replicate(&self) -> Pending<()> {
        self.with(|node| {
            let seq = outgoing::send(&node, true);
            async move {
                node.patiently(true, || node.chain.borrow().durable >= seq)
                    .await
                    .map_err(|_| Errno::IO)
            }
        })
    }

    fn barrier(&self) -> Pending<()> {
        self.with(async |node| outgoing::barrier(&node).await)
    }

    fn lock(&self, request: LockRequest) -> Pending<Option<Conflict>> {
        self.with(|node| locks::set(node, request))
    }

    fn leave(&self) -> Pending<()> {
        self.with(async |node| {
            let (seq, deadline) = (outgoing::send(&node, true), node.reactor.now() + FAREWELL);
            let handed_on = || node.chain.borrow().stable >= seq;
            node.changed
                .until(|| handed_on() || node.has_ended() || node.reactor.now() > deadline)
                .await;
            node.finish(End::Left);
            history::remember_departure(&node).await
        })
    }
}
