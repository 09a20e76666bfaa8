//! A runtime in a thread of the test's own process, on a malloc device.
//!
//! It has real sessions and a real socket, but none of the `csdfs` command. So a test can stop its
//! reactor, drop it at any point, and through its [`Panel`] hold back or fail the device's requests
//! and count what it allocates. The test's side of the panel is only atomics, so it never wakes the
//! reactor and cannot hide a lost wake-up.

mod device;
mod meter;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bdev::{Bdev, Malloc};
use bdev_csd::{Drive, NewFs};
use format::Layout;
use libfs::Client;
use pmem::Directory;
use protocol::status::Sharing;
use reactor::{Bell, Event, Handle, Poller, Reactor};
use runtime::FileSystem;
use runtime::session::{Hold, Listener, Options, Policy, Server, SessionStatus, Stopper};
use rustix::process::{getegid, geteuid};
use tempfile::TempDir;

use crate::logs::{Logs, RUNTIME_LOG};
use device::Watched;
pub use device::{Panel, waste};
use meter::Edge;
pub use meter::reading;

const DEVICE_BYTES: usize = 128 << 20;
pub const LOG_BYTES: usize = 4 << 20;

pub struct InProcess {
    pub socket: PathBuf,
    pub panel: Arc<Panel>,
    pub stopper: Stopper,
    pub hold: Option<Hold>,
    pub dir: TempDir,
    /// Where the persistent logs are, if it has those.
    pub logs: Option<Logs>,
    controls: Arc<Controls>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Controls {
    kill: AtomicBool,
    pause: AtomicBool,
    paused: AtomicBool,
}

/// Watches the controls without a timer, which would cover for a lost wake-up.
struct Switch {
    controls: Arc<Controls>,
    event: Event,
}

impl Poller for Switch {
    fn poll(&self) -> bool {
        let Controls { kill, pause, paused } = &*self.controls;
        while pause.load(SeqCst) {
            paused.store(true, SeqCst);
            thread::sleep(Duration::from_micros(200));
        }
        paused.store(false, SeqCst);
        kill.load(SeqCst).then(|| self.event.notify()).is_some()
    }
}

impl InProcess {
    pub fn start() -> InProcess {
        InProcess::with(Options::default(), false)
    }

    /// One after another: with each scheduler, without and with persistent logs.
    pub fn of_every_kind() -> impl Iterator<Item = InProcess> {
        [false, true].into_iter().flat_map(|persistent| {
            let options = |scheduler| Options { scheduler, ..Options::default() };
            let policies = [Policy::default(), Policy::RoundRobin].into_iter();
            policies.map(move |policy| InProcess::with(options(policy), persistent))
        })
    }

    pub fn with(mut options: Options, persistent: bool) -> InProcess {
        let logs = persistent.then(Logs::new);
        options.logs = logs.as_ref().map(|dir| (Directory::open(dir.path()).unwrap(), LOG_BYTES));
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("socket");
        let listener = Listener::bind(&socket).unwrap();
        let (hold, panel) = (listener.hold(), Arc::<Panel>::default());
        let controls = Arc::<Controls>::default();
        let (started, receiver) = mpsc::channel();
        let shared = (panel.clone(), controls.clone());
        let thread = thread::spawn(move || {
            let ((panel, controls), reactor) = (shared, Reactor::new().unwrap());
            let opening = Edge::add(&reactor.handle(), &panel, None);
            let server =
                reactor.block_on(serve(reactor.handle(), listener, panel.clone(), options));
            let _closing = Edge::add(&reactor.handle(), &panel, Some(&opening));
            started.send((server.stopper(), reactor.handle().bell().unwrap())).unwrap();
            let switch = Rc::new(Switch { controls, event: Event::default() });
            reactor.handle().add_poller(Rc::downgrade(&(switch.clone() as Rc<dyn Poller>)));
            let death = async {
                switch.event.until(|| switch.controls.kill.load(SeqCst)).await;
                Ok(())
            };
            reactor.block_on(futures_lite::future::or(server.run(|| {}), death)).unwrap();
        });
        let (stopper, bell) = receiver.recv().unwrap();
        let has_log = |logs: &Logs| logs.path().join(RUNTIME_LOG).exists();
        assert!(logs.iter().all(has_log), "the runtime has made no persistent log");
        InProcess {
            socket,
            panel,
            stopper,
            hold: Some(hold),
            dir,
            logs,
            controls,
            bell,
            thread: Some(thread),
        }
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.socket).unwrap()
    }

    pub fn is_persistent(&self) -> bool {
        self.logs.is_some()
    }

    /// Runs `body` while the reactor stands still, so that any round trip would hang.
    pub fn paused<T>(&self, body: impl FnOnce() -> T) -> T {
        let set = |pause| {
            self.controls.pause.store(pause, SeqCst);
            self.bell.ring();
            eventually(|| self.controls.paused.load(SeqCst) == pause);
        };
        set(true);
        // A timer turns such a hang into a failure.
        let (_finish, finished) = mpsc::channel::<()>();
        let controls = self.controls.clone();
        thread::spawn(move || {
            if finished.recv_timeout(Duration::from_secs(60))
                == Err(mpsc::RecvTimeoutError::Timeout)
            {
                controls.pause.store(false, SeqCst);
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
        let lasted = self.controls.pause.load(SeqCst);
        set(false);
        assert!(lasted, "something waited for the runtime");
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Drops the server and its reactor wherever they stand.
    pub fn kill(&mut self) {
        self.controls.kill.store(true, SeqCst);
        self.bell.ring();
        self.join();
        self.hold = None;
    }

    pub fn join(&mut self) {
        if let Some(thread) = self.thread.take() {
            assert!(thread.join().is_ok() || thread::panicking(), "the runtime failed");
        }
    }
}

impl Drop for InProcess {
    fn drop(&mut self) {
        self.panel.hold_reads.store(false, SeqCst);
        // A file system that has failed cannot stop cleanly.
        if self.panel.fail_writes.load(SeqCst) {
            return self.kill();
        }
        self.stopper.stop();
        self.join();
    }
}

async fn serve(reactor: Handle, listener: Listener, panel: Arc<Panel>, options: Options) -> Server {
    let malloc: Rc<dyn Bdev> = Rc::new(Malloc::new(DEVICE_BYTES).unwrap());
    let layout = Layout::plan(DEVICE_BYTES as u64, Default::default()).unwrap();
    let new = NewFs { layout, id: 1, uid: geteuid().as_raw(), gid: getegid().as_raw() };
    bdev_csd::mkfs(&reactor, malloc.clone(), new).await.unwrap();
    let base = Rc::new(Drive::new(reactor.clone(), malloc, Default::default()).unwrap());
    let top = Rc::new(Watched { base, reactor: reactor.clone(), panel, regions: Rc::default() });
    let (handle, drive, config) = (reactor.clone(), top.clone(), Default::default());
    let fs = match options.logs.clone() {
        Some((logs, _)) => {
            FileSystem::start_with_logs(handle, drive, config, 2, Rc::new(logs)).await
        }
        None => FileSystem::start(handle, drive, config, 2).await,
    };
    let fs = fs.unwrap();
    let storage = fs.clone();
    let status = move |SessionStatus { clients, .. }| {
        serde_json::to_string(&(clients, storage.status())).unwrap()
    };
    Server::start(reactor, fs, top, listener, options, Box::new(status)).unwrap()
}

fn whole_status(client: &Client) -> (usize, protocol::status::Storage) {
    serde_json::from_str(&client.status_json().unwrap()).unwrap()
}

/// The number of clients and the free bytes.
pub fn status(client: &Client) -> (usize, u64) {
    let (clients, storage) = whole_status(client);
    (clients, storage.space.free_bytes)
}

pub fn sharing(client: &Client) -> Sharing {
    whole_status(client).1.sharing
}

/// Waits for a minute at most, which is long for a runtime that does no real I/O.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "the condition never came true");
        thread::sleep(Duration::from_millis(2));
    }
}
