//! Counts what a runtime does for its clients, apart from its background tasks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use reactor::{Handle, Poller};

use super::device::Panel;
use crate::system_calls::{self, Calls, Trap};

/// This thread's allocations, waits, `pread`s and other system calls so far.
pub fn reading() -> [u64; 4] {
    let Calls { waits, preads, others } = system_calls::count();
    [crate::allocations::count(), waits, preads, others]
}

/// One of the two pollers between which the server's runs.
pub struct Edge {
    panel: Arc<Panel>,
    last: Rc<Cell<[u64; 4]>>,
    closes: bool,
    trap: RefCell<Option<Trap>>,
}

impl Edge {
    /// Adds the edge that follows `opening`, or else the opening one.
    pub fn add(reactor: &Handle, panel: &Arc<Panel>, opening: Option<&Edge>) -> Rc<Edge> {
        let (last, closes) = (opening.map(|edge| edge.last.clone()), opening.is_some());
        let (panel, last) = (panel.clone(), last.unwrap_or_default());
        let edge = Rc::new(Edge { panel, last, closes, trap: RefCell::default() });
        reactor.add_poller(Rc::downgrade(&edge) as _);
        edge
    }
}

impl Poller for Edge {
    fn poll(&self) -> bool {
        let (metered, mut trap) = (self.panel.metered.load(SeqCst), self.trap.borrow_mut());
        if !self.closes && metered != trap.is_some() {
            *trap = metered.then(system_calls::trap).flatten();
        }
        let (now, last) = (reading(), self.last.replace(reading()));
        for (kind, total) in self.panel.readings.iter().enumerate() {
            // The reactor waits between its turns.
            if now[kind] > last[kind] && (self.closes || kind == 1) {
                total.fetch_add(now[kind] - last[kind], Relaxed);
            }
        }
        false
    }
}
