//! A runtime in a thread.

use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bdev::{Bdev, Bell, Event, Handle, Malloc, Poller, Reactor};
use bdev_csd::{Drive, NewFs};
use format::Layout;
use libfs::Client;
use runtime::session::{Hold, Listener, Server, SessionStatus, Stopper};
use runtime::{Errno, FileSystem};
use rustix::process::{getegid, geteuid};
use tempfile::TempDir;

use crate::device::{Panel, Watched};

const DEVICE_BYTES: usize = 128 << 20;

pub struct Runtime {
    pub socket: PathBuf,
    pub panel: Arc<Panel>,
    pub stopper: Stopper,
    pub hold: Option<Hold>,
    pub dir: TempDir,
    killed: Arc<AtomicBool>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
}

/// Watches the flag without a timer, which would cover for a lost wake-up.
struct KillSwitch {
    killed: Arc<AtomicBool>,
    event: Event,
}

impl Poller for KillSwitch {
    fn poll(&self) -> bool {
        self.killed.load(SeqCst).then(|| self.event.notify()).is_some()
    }
}

impl Runtime {
    pub fn start() -> Runtime {
        let dir = tempfile::tempdir().unwrap();
        let socket = dir.path().join("socket");
        let listener = Listener::bind(&socket).unwrap();
        let (hold, panel) = (listener.hold(), Arc::<Panel>::default());
        let killed = Arc::<AtomicBool>::default();
        let (started, receiver) = mpsc::channel();
        let shared = (panel.clone(), killed.clone());
        let thread = thread::spawn(move || {
            let ((panel, killed), reactor) = (shared, Reactor::new().unwrap());
            let server = reactor.block_on(serve(reactor.handle(), listener, panel));
            started.send((server.stopper(), reactor.handle().bell().unwrap())).unwrap();
            let switch = Rc::new(KillSwitch { killed, event: Event::default() });
            reactor.handle().add_poller(Rc::downgrade(&(switch.clone() as Rc<dyn Poller>)));
            let death = async {
                switch.event.until(|| switch.killed.load(SeqCst)).await;
                Ok(())
            };
            reactor.block_on(futures_lite::future::or(server.run(), death)).unwrap();
        });
        let (stopper, bell) = receiver.recv().unwrap();
        Runtime {
            socket,
            panel,
            stopper,
            hold: Some(hold),
            dir,
            killed,
            bell,
            thread: Some(thread),
        }
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.socket).unwrap()
    }

    /// Drops the server and its reactor wherever they stand.
    pub fn kill(&mut self) {
        self.killed.store(true, SeqCst);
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

impl Drop for Runtime {
    fn drop(&mut self) {
        self.panel.hold_reads.store(false, SeqCst);
        self.stopper.stop();
        self.join();
    }
}

async fn serve(reactor: Handle, listener: Listener, panel: Arc<Panel>) -> Server {
    let malloc: Rc<dyn Bdev> = Rc::new(Malloc::new(DEVICE_BYTES).unwrap());
    let layout = Layout::plan(DEVICE_BYTES as u64, Default::default()).unwrap();
    let new = NewFs { layout, id: 1, uid: geteuid().as_raw(), gid: getegid().as_raw() };
    bdev_csd::mkfs(&reactor, malloc.clone(), new).await.unwrap();
    let base = Rc::new(Drive::new(reactor.clone(), malloc, Default::default()).unwrap());
    let top = Rc::new(Watched { base, reactor: reactor.clone(), panel, regions: Rc::default() });
    let fs = FileSystem::start(reactor.clone(), top.clone(), Default::default(), 2).await.unwrap();
    let storage = fs.clone();
    let status = move |SessionStatus { clients, .. }| {
        format!("[{clients}, {}]", storage.status().space.free_bytes)
    };
    Server::start(reactor, fs, top, listener, Box::new(status)).unwrap()
}

/// The number of clients and the free bytes.
pub fn status(client: &Client) -> (usize, u64) {
    serde_json::from_str(&client.status_json().unwrap()).unwrap()
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "the condition never came true");
        thread::sleep(Duration::from_millis(2));
    }
}

pub fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    result.err().as_ref().and_then(Errno::from_io_error)
}

/// Bytes that differ from block to block and from seed to seed.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
