//! One flush at a time, shared by all who wait for it.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;

use crate::{Bdev, Completer, Io};
use reactor::Handle;

/// Runs a device's flushes in turn. Callers who arrive during one share the next.
///
/// A failed flush may have discarded anybody's writes, and the next would report success without
/// them. So after one failure every flush fails.
pub struct SharedFlush {
    reactor: Handle,
    state: Rc<State>,
}

struct State {
    device: Rc<dyn Bdev>,
    running: Cell<bool>,
    failure: RefCell<Option<String>>,
    next: RefCell<Vec<Completer<()>>>,
}

impl SharedFlush {
    /// Takes over the flushing of `device`.
    pub fn new(reactor: Handle, device: Rc<dyn Bdev>) -> SharedFlush {
        let (running, failure, next) = Default::default();
        SharedFlush { reactor, state: Rc::new(State { device, running, failure, next }) }
    }

    /// Fails every flush from now on, to report a failed write that no caller waits for.
    pub fn fail(&self, cause: String) {
        self.state.failure.borrow_mut().get_or_insert(cause);
    }

    /// Makes durable every write that completed before this call.
    pub fn flush(&self) -> Io<()> {
        let state = &self.state;
        if state.running.get() {
            let (completer, io) = Io::pending();
            state.next.borrow_mut().push(completer);
            return io;
        }
        let mut flush = state.start();
        if let Some(result) = flush.try_take() {
            state.note(result);
            return Io::ready(state.outcome());
        }
        let (completer, io) = Io::pending();
        state.running.set(true);
        self.reactor.spawn(state.clone().run(flush, vec![completer]));
        io
    }
}

impl State {
    fn start(&self) -> Io<()> {
        if self.failure.borrow().is_some() { Io::ready(Ok(())) } else { self.device.flush() }
    }

    fn note(&self, result: io::Result<()>) {
        if let Err(error) = result {
            self.failure.replace(Some(format!("a flush failed: {error}")));
        }
    }

    fn outcome(&self) -> io::Result<()> {
        self.failure.borrow().as_deref().map_or(Ok(()), |text| Err(io::Error::other(text)))
    }

    async fn run(self: Rc<Self>, mut flush: Io<()>, mut waiters: Vec<Completer<()>>) {
        loop {
            self.note(flush.await);
            waiters.into_iter().for_each(|waiter| waiter.complete(self.outcome()));
            waiters = self.next.take();
            if waiters.is_empty() {
                return self.running.set(false);
            }
            flush = self.start();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Buf, BufMut, Info};
    use reactor::Reactor;

    #[derive(Default)]
    struct Held(RefCell<Vec<Completer<()>>>);

    impl Bdev for Held {
        fn info(&self) -> Info {
            unreachable!()
        }
        fn read(&self, _: u64, _: BufMut) -> Io<BufMut> {
            unreachable!()
        }
        fn write(&self, _: u64, _: &[Buf]) -> Io<()> {
            unreachable!()
        }
        fn flush(&self) -> Io<()> {
            let (completer, io) = Io::pending();
            self.0.borrow_mut().push(completer);
            io
        }
    }

    #[test]
    fn late_callers_share_the_next_flush_and_a_failure_sticks() {
        let (reactor, device) = (Reactor::simulated(), Rc::new(Held::default()));
        let shared = SharedFlush::new(reactor.handle(), device.clone());
        let finish = |result| {
            let mut held = device.0.take();
            assert_eq!(held.len(), 1);
            held.remove(0).complete(result);
            while reactor.turn() {}
        };
        let (mut first, mut second, mut third) = (shared.flush(), shared.flush(), shared.flush());
        finish(Ok(()));
        assert!(first.try_take().unwrap().is_ok());
        assert!(second.try_take().is_none());
        finish(Err(io::Error::other("worn out")));
        assert!(second.try_take().unwrap().is_err() && third.try_take().unwrap().is_err());
        assert!(shared.flush().try_take().unwrap().is_err());
        assert!(device.0.borrow().is_empty());
    }
}
