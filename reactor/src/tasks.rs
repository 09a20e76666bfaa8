//! A reactor's tasks, and the order in which they run: that in which they were woken.
//!
//! The executors on crates.io queue tasks in linked blocks, and so allocate every few dozen
//! wake-ups. Here the queue has room for every task, and only spawning allocates.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use async_task::Runnable;
use slab::Slab;

/// Dropping it drops every task wherever it stands.
#[derive(Default)]
pub struct Tasks {
    ready: Arc<Ready>,
    unfinished: Rc<RefCell<Slab<Waker>>>,
}

/// A waker's type lets it cross threads, so this has to be sound if one does. None does, and so
/// nobody ever waits for the mutex.
#[derive(Default)]
struct Ready {
    queue: Mutex<VecDeque<Runnable>>,
    /// Spares an idle turn the mutex.
    has_any: AtomicBool,
}

/// Strikes a task off when its future is dropped.
struct Listed {
    unfinished: Weak<RefCell<Slab<Waker>>>,
    key: usize,
}

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let mut unfinished = self.unfinished.borrow_mut();
        let listed =
            Listed { unfinished: Rc::downgrade(&self.unfinished), key: unfinished.vacant_key() };
        let task = async move {
            let _listed = listed;
            task.await;
        };
        let ready = self.ready.clone();
        let (runnable, task) = async_task::spawn_local(task, move |woken| ready.push(woken));
        unfinished.insert(runnable.waker());
        let mut queue = self.ready.queue();
        let waiting = unfinished.len().saturating_sub(queue.len());
        queue.reserve(waiting);
        drop(queue);
        runnable.schedule();
        task.detach();
    }

    /// Polls the task that has been ready for longest, and says whether there was one. Its panic
    /// reaches the caller.
    pub fn run_next(&self) -> bool {
        self.ready.pop().map(Runnable::run).is_some()
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.unfinished.borrow_mut().iter().for_each(|(_, waker)| waker.wake_by_ref());
        while self.ready.pop().is_some() {}
    }
}

impl Ready {
    fn queue(&self) -> MutexGuard<'_, VecDeque<Runnable>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, task: Runnable) {
        let mut queue = self.queue();
        queue.push_back(task);
        self.has_any.store(true, Relaxed);
    }

    fn pop(&self) -> Option<Runnable> {
        if !self.has_any.load(Relaxed) {
            return None;
        }
        let mut queue = self.queue();
        self.has_any.store(queue.len() > 1, Relaxed);
        queue.pop_front()
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        if let Some(unfinished) = self.unfinished.upgrade() {
            unfinished.borrow_mut().remove(self.key);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::yield_now;

    use super::*;

    #[test]
    fn tasks_take_turns_and_leave_nothing_behind() {
        let (tasks, order) = (Tasks::default(), Rc::new(RefCell::new(Vec::new())));
        for number in 0..3 {
            let order = order.clone();
            tasks.spawn(async move {
                for _ in 0..=number {
                    order.borrow_mut().push(number);
                    yield_now().await;
                }
            });
        }
        while tasks.run_next() {}
        assert_eq!(*order.borrow(), [0, 1, 2, 1, 2, 2]);
        assert!(tasks.unfinished.borrow().is_empty());
        assert_eq!(Arc::strong_count(&tasks.ready), 1);
    }
}
