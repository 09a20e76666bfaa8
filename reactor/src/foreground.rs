//! Tasks that do not queue behind background work.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Waker};

use crate::executor::{Handle, Poller, Woken};

/// Runs short tasks, such as a layered device has one of for each operation. A task starts at once,
/// and all that are ready go on in the next turn. Dropping this drops them.
#[derive(Default)]
pub struct Foreground {
    tasks: RefCell<Vec<Task>>,
    wake_all: Cell<bool>,
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    woken: Arc<Woken>,
}

impl Task {
    fn is_woken(&self) -> bool {
        self.woken.0.load(Ordering::Relaxed)
    }

    /// Says whether there is more to do.
    fn advance(&mut self) -> bool {
        self.woken.0.store(false, Ordering::Relaxed);
        let waker = Waker::from(self.woken.clone());
        self.future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
    }
}

impl Foreground {
    /// An empty set, which `reactor` polls for as long as it lives.
    pub fn new(reactor: &Handle) -> Rc<Foreground> {
        let foreground = Rc::new(Foreground::default());
        reactor.add_poller(Rc::downgrade(&foreground) as _);
        foreground
    }

    /// Runs `future` up to its first wait, and later to its end.
    pub fn start(&self, future: impl Future<Output = ()> + 'static) {
        let woken = Arc::new(Woken(AtomicBool::new(false)));
        let mut task = Task { future: Box::pin(future), woken };
        if task.advance() {
            self.tasks.borrow_mut().push(task);
        }
    }

    /// Has every task look again at what it waits for, so that none has to register for rare events.
    pub fn wake_all(&self) {
        self.wake_all.set(true);
    }
}

impl Poller for Foreground {
    fn poll(&self) -> bool {
        if self.may_sleep() {
            return false;
        }
        // A task may start others.
        let (all, mut tasks) = (self.wake_all.take(), self.tasks.take());
        tasks.retain_mut(|task| !(all || task.is_woken()) || task.advance());
        tasks.append(&mut self.tasks.borrow_mut());
        self.tasks.replace(tasks);
        true
    }

    fn may_sleep(&self) -> bool {
        !self.wake_all.get() && !self.tasks.borrow().iter().any(Task::is_woken)
    }
}
