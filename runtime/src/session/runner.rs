//! Running jobs without tasks.
//!
//! A runner owns one endless future, which its lane polls directly. A job that has nothing to wait
//! for is thus started and finished in one call, with no allocation.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};

use futures_lite::future;

/// A bit for each of up to 64 runners that has been woken. It is used on one thread only.
#[derive(Clone, Default)]
pub struct Woken(Arc<AtomicU64>);

impl Woken {
    pub fn any(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    pub fn take(&self) -> u64 {
        let bits = self.0.load(Relaxed);
        self.0.store(0, Relaxed);
        bits
    }
}

struct Bit(Woken, usize);

impl Wake for Bit {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let Bit(Woken(bits), index) = &**self;
        bits.store(bits.load(Relaxed) | 1 << index, Relaxed);
    }
}

/// Where a runner and its future leave things for each other.
struct Tray<Job, Outcome> {
    job: Cell<Option<Job>>,
    outcome: Cell<Option<Outcome>>,
}

pub struct Runner<Job, Outcome> {
    tray: Rc<Tray<Job, Outcome>>,
    work: Pin<Box<dyn Future<Output = Infallible>>>,
    waker: Waker,
}

impl<Job: 'static, Outcome: 'static> Runner<Job, Outcome> {
    /// A runner that sets bit `index` of `woken` when it wants [`resume`](Self::resume).
    pub fn new(
        woken: &Woken,
        index: usize,
        mut run: impl AsyncFnMut(Job) -> Outcome + 'static,
    ) -> Self {
        let tray = Rc::new(Tray { job: Cell::new(None), outcome: Cell::new(None) });
        let shared = tray.clone();
        let work = Box::pin(async move {
            loop {
                let next =
                    future::poll_fn(|_| shared.job.take().map_or(Poll::Pending, Poll::Ready));
                shared.outcome.set(Some(run(next.await).await));
            }
        });
        Runner { tray, work, waker: Arc::new(Bit(woken.clone(), index)).into() }
    }

    /// Starts a job, when the last has ended. Gives its outcome if it did not have to wait.
    pub fn start(&mut self, job: Job) -> Option<Outcome> {
        self.tray.job.set(Some(job));
        self.resume()
    }

    /// Continues the job, if there is one, and gives its outcome if it has now ended.
    pub fn resume(&mut self) -> Option<Outcome> {
        let Poll::Pending = self.work.as_mut().poll(&mut Context::from_waker(&self.waker));
        self.tray.outcome.take()
    }
}
