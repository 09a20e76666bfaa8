//! The SPDK application: its start, its poller and its end.
//!
//! [`run`] chooses SPDK's memory and cores, launches it, and makes the calls of the configuration
//! over a private JSON-RPC connection. It then runs the main task on a reactor, which one of SPDK's
//! pollers turns on the application thread. Once that task has returned, the poller waits a bounded
//! time for [`Outstanding`] work, and stops SPDK. A process can start SPDK only once.

mod control;
mod cores;
mod deadline;
mod launch;
mod load;
pub(crate) mod log;
mod memory;
mod numa;
mod poller;
mod rpc;
mod rpc_socket;

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use reactor::{Handle, Reactor};

use crate::Config;
use crate::dma::Dma;
pub use cores::Cores;
pub(crate) use launch::before_launch;
use memory::Heap;
pub use memory::Hugepages;
pub use rpc::register_method;

/// How to start SPDK.
#[derive(Clone, Debug)]
pub struct Options {
    /// The bdevs and everything else that SPDK is to set up.
    pub config: Config,
    /// Where SPDK listens for JSON-RPC, if anywhere.
    pub rpc_socket: Option<PathBuf>,
    /// The hugepages to use, if they are enough.
    pub hugepages: Option<Hugepages>,
    /// Where SPDK's reactors run.
    pub cores: Cores,
    /// Whether a single reactor sleeps between its polls while none of the tasks has work.
    pub naps: bool,
}

impl Options {
    /// The ordinary memory that SPDK would take and touch if it started now, for want of hugepages.
    pub fn ordinary_bytes(&self) -> u64 {
        self.heap().ordinary_bytes()
    }

    /// Whether the application sleeps while it is idle.
    pub fn ever_naps(&self) -> bool {
        self.naps && self.cores.count() == 1
    }

    /// How many reactors it has.
    pub fn reactors(&self) -> usize {
        self.cores.count()
    }

    fn heap(&self) -> Heap {
        Heap::choose(&self.config, self.hugepages.as_ref())
    }
}

/// The running application, as its tasks see it.
#[derive(Clone)]
pub struct App(Rc<State>);

struct State {
    reactor: Handle,
    dma: Rc<Dma>,
    /// Transfers that have been started on any [`Device`](crate::Device) and have not ended.
    transfers: Cell<usize>,
    /// Virtual bdevs that SPDK has yet to let go of.
    virtual_bdevs: Cell<usize>,
    /// When the main task returned.
    finished: Cell<Option<Duration>>,
    /// Runs from when SPDK is told to stop.
    deadline: Cell<Option<deadline::Deadline>>,
    loader: OnceCell<load::Loader>,
    notices: RefCell<Vec<String>>,
    /// The time that SPDK's own pollers took to bring the reactor work.
    fetching: Cell<Duration>,
    at_exit: RefCell<Vec<Pin<Box<dyn Future<Output = ()>>>>>,
}

/// Work that SPDK must finish before it may stop.
#[derive(Clone, Copy)]
pub(crate) enum Outstanding {
    Transfer,
    VirtualBdev,
}

impl App {
    /// The reactor that SPDK's application thread turns.
    pub fn reactor(&self) -> &Handle {
        &self.0.reactor
    }

    /// What the user should be told of the start: a fallback taken, and SPDK's warnings.
    pub fn notices(&self) -> Vec<String> {
        self.0.notices.borrow().clone()
    }

    /// The time at work: the reactor's, and that of SPDK's pollers on its behalf.
    pub fn busy(&self) -> Duration {
        self.reactor().busy() + self.0.fetching.get()
    }

    /// Runs `task` once the main task has returned, or the configuration has failed.
    pub fn at_exit(&self, task: impl Future<Output = ()> + 'static) {
        self.0.at_exit.borrow_mut().push(Box::pin(task));
    }

    /// Makes the calls of `config` in order. SPDK's warnings join the [notices](Self::notices).
    /// Only one task at a time may load.
    pub async fn load(&self, config: &Config) -> io::Result<()> {
        let loader = self.0.loader.get().ok_or_else(|| io::Error::other("SPDK has not started"))?;
        self.note(loader.load(self, config).await?);
        Ok(())
    }

    /// Disconnects every host and deletes the NVMe-oF subsystems. To a host that looks like a broken
    /// link, which it waits out. Had a bdev gone first, it would be told that the namespace had.
    pub async fn stop_exporting(&self) -> io::Result<()> {
        self.load(&load::deleting_subsystems(self)?).await
    }

    fn note(&self, warnings: Vec<String>) {
        self.0.notices.borrow_mut().extend(warnings.iter().map(|text| format!("SPDK: {text}")));
    }

    /// The allocator of memory that devices can reach.
    pub(crate) fn dma(&self) -> &Rc<Dma> {
        &self.0.dma
    }

    /// Keeps SPDK from stopping until [`end`](Self::end) has been called for the same `work`.
    pub(crate) fn begin(&self, work: Outstanding) {
        self.counter(work).update(|count| count + 1);
    }

    pub(crate) fn end(&self, work: Outstanding) {
        self.counter(work).update(|count| count - 1);
    }

    fn counter(&self, work: Outstanding) -> &Cell<usize> {
        match work {
            Outstanding::Transfer => &self.0.transfers,
            Outstanding::VirtualBdev => &self.0.virtual_bdevs,
        }
    }

    /// Whether the main task has returned, after which bdevs are expected to go away.
    pub(crate) fn is_finished(&self) -> bool {
        self.0.finished.get().is_some()
    }

    /// Refuses a call into SPDK from a handle that has outlived it.
    pub(crate) fn check_running(&self) -> io::Result<()> {
        if self.0.dma.is_live() { Ok(()) } else { Err(io::Error::other("SPDK has stopped")) }
    }
}

/// Makes this process an SPDK application until `main` returns, which it can be only once.
///
/// SPDK installs no signal handlers, and leaves no files. An error means that it did not start. If
/// a dead controller keeps it from stopping, the process is ended with status 1.
pub fn run<T: 'static>(
    options: Options,
    main: impl AsyncFnOnce(App) -> T + 'static,
) -> io::Result<T> {
    let heap = options.heap();
    let (spare, notices) = match &heap {
        Heap::Huge { spare } => (*spare, Vec::new()),
        Heap::Ordinary { notice, .. } => (0, vec![notice.clone()]),
    };
    let reactor = Reactor::new()?;
    let app = App(Rc::new(State {
        reactor: reactor.handle(),
        dma: Rc::new(Dma::new(spare, options.config.uses_pci())),
        transfers: Cell::new(0),
        virtual_bdevs: Cell::new(0),
        finished: Cell::new(None),
        deadline: Cell::new(None),
        loader: OnceCell::new(),
        notices: RefCell::new(notices),
        fetching: Cell::default(),
        at_exit: RefCell::default(),
    }));

    let outcome = Rc::new(Cell::new(None));
    let task = {
        let (app, outcome, options) = (app.clone(), outcome.clone(), options.clone());
        async move |handover: load::Handover| {
            let started = async {
                let loader = handover.wait(&app).await?;
                app.0.loader.get_or_init(|| loader);
                app.load(&options.config).await?;
                options.rpc_socket.as_deref().map_or(Ok(()), rpc_socket::listen)?;
                Ok(main(app.clone()).await)
            };
            outcome.set(Some(started.await));
            rpc::serve(None);
            for task in app.0.at_exit.take() {
                task.await;
            }
            app.0.finished.set(Some(app.reactor().now()));
        }
    };
    let complaints = launch::launch(&options, &heap, |handover| {
        app.note(log::release());
        rpc::serve(Some(app.clone()));
        app.reactor().spawn(task(handover));
        poller::start(app.clone(), reactor, options.ever_naps(), options.config.has_target());
    });
    app.0.deadline.take();
    app.0.dma.end();
    let complaints = complaints?;
    outcome.take().unwrap_or_else(|| Err(io::Error::other(log::explain(&complaints))))
}
