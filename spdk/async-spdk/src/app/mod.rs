//! The SPDK application.

mod launch;
pub(crate) mod log;
mod memory;
mod poller;
mod rpc_socket;

use std::cell::{Cell, RefCell};
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Handle, Reactor};

use crate::Config;
use crate::dma::Dma;
pub(crate) use launch::before_launch;
use memory::Heap;

/// How to start SPDK.
#[derive(Clone, Debug)]
pub struct Options {
    /// The bdevs and everything else that SPDK is to set up.
    pub config: Config,
    /// Where SPDK listens for JSON-RPC, if anywhere.
    pub rpc_socket: Option<PathBuf>,
    /// Whether to use hugepages, if enough of them are free.
    pub hugepages: bool,
    /// How many SPDK reactors poll, each on an OS thread. The first is the caller's thread.
    pub reactors: usize,
}

impl Options {
    /// The ordinary memory that SPDK would take and touch if it started now, for want of hugepages.
    pub fn ordinary_bytes(&self) -> u64 {
        self.heap().ordinary_bytes()
    }

    fn heap(&self) -> Heap {
        Heap::choose(&self.config, self.hugepages, memory::free_hugepages())
    }
}

/// The running application, as its tasks see it.
#[derive(Clone)]
pub struct App(pub(crate) Rc<State>);

pub(crate) struct State {
    pub reactor: Handle,
    pub dma: Rc<Dma>,
    /// Transfers that have been started on any [`Device`](crate::Device) and have not ended.
    pub transfers: Cell<usize>,
    /// Virtual bdevs that SPDK has yet to let go of.
    pub virtual_bdevs: Cell<usize>,
    /// When the main task returned.
    finished: Cell<Option<Duration>>,
    notices: RefCell<Vec<String>>,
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
/// SPDK installs no signal handlers, and leaves no files. An error means that it did not start.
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
        notices: RefCell::new(notices),
    }));

    let outcome = Rc::new(Cell::new(None));
    let task = {
        let (app, outcome, rpc_socket) = (app.clone(), outcome.clone(), options.rpc_socket.clone());
        async move {
            outcome.set(Some(
                match rpc_socket.as_deref().map_or(Ok(()), rpc_socket::make_private) {
                    Ok(()) => Ok(main(app.clone()).await),
                    Err(error) => Err(error),
                },
            ));
            app.0.finished.set(Some(app.reactor().now()));
        }
    };
    let complaints = launch::launch(&options, &heap, || {
        let warnings = log::release().into_iter().map(|text| format!("SPDK: {text}"));
        app.0.notices.borrow_mut().extend(warnings);
        app.reactor().spawn(task);
        poller::start(app.clone(), reactor);
    });
    app.0.dma.end();
    let complaints = complaints?;
    outcome.take().unwrap_or_else(|| Err(io::Error::other(log::explain(&complaints))))
}
