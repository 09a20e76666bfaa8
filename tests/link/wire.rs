//! The link, and the drive's machine at its far end.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::sim::{Disk, Fate, Sector, SimDevice};
use bdev::{Bdev, Buf, BufMut, Completer, Info, Io, Vendor};
use bdev_csd::{Config, Gate, NewFs};
use fastrand::Rng;
use format::{Layout, Sizes};
use protocol::command::{self, LAST, Request, SEND};
use reactor::{Handle, Reactor};

pub const DEVICE: u64 = 32 << 20;

/// The chance, in thousandths, of each mishap.
#[derive(Clone, Copy, Default)]
pub struct Odds {
    /// A command is reported lost, and arrives long afterwards.
    pub late: u32,
    /// A command is carried out, and its reply is lost.
    pub deaf: u32,
    /// The drive ends during a command.
    pub crash: u32,
    /// The drive ends between committing an update and replying.
    pub crash_after_update: u32,
}

pub struct Site {
    pub reactor: Handle,
    rng: RefCell<Rng>,
    media: RefCell<Rc<SimDevice>>,
    drive: RefCell<Option<(Rc<Gate>, Rc<Port>)>>,
    pub odds: Cell<Odds>,
    /// Whether the end of the drive is a power cut, and not only a kill.
    pub cuts_power: Cell<bool>,
    /// Checkpoints and remaps whose replies ended with the drive.
    pub unanswered: [Cell<u32>; 2],
    pub stale_commands: Cell<u64>,
}

/// Runs `test` beside a drive that holds an empty file system.
pub fn simulate<T>(seed: u64, test: impl AsyncFnOnce(Rc<Site>) -> T) -> T {
    let reactor = Reactor::simulated();
    let media =
        Rc::new(SimDevice::new(reactor.handle(), &Disk::blank(DEVICE, Sector::Small), seed));
    let (drive, odds, unanswered, stale_commands) = Default::default();
    let site = Rc::new(Site {
        reactor: reactor.handle(),
        rng: RefCell::new(Rng::with_seed(seed)),
        media: RefCell::new(media.clone()),
        drive,
        odds,
        cuts_power: Cell::new(true),
        unanswered,
        stale_commands,
    });
    reactor.block_on(async {
        let layout = Layout::plan(DEVICE, Sizes::default()).unwrap();
        bdev_csd::mkfs(&site.reactor, media, NewFs { layout, id: 1, uid: 0, gid: 0 })
            .await
            .unwrap();
        site.start_drive();
        let hang = async {
            site.reactor.sleep(Duration::from_secs(3600)).await;
            panic!("seed {seed} hangs")
        };
        futures_lite::future::or(test(site.clone()), hang).await
    })
}

impl Site {
    pub fn random(&self, below: u64) -> u64 {
        self.rng.borrow_mut().u64(..below)
    }

    fn happens(&self, thousandths: u32) -> bool {
        self.random(1000) < thousandths.into()
    }

    pub async fn pause(&self, most_micros: u64) {
        self.reactor.sleep(Duration::from_micros(self.random(most_micros))).await;
    }

    pub fn media(&self) -> Rc<SimDevice> {
        self.media.borrow().clone()
    }

    pub fn gate(&self) -> Option<Rc<Gate>> {
        self.drive.borrow().as_ref().map(|(gate, _)| gate.clone())
    }

    pub fn start_drive(&self) {
        let port = Rc::new(Port { media: self.media(), dead: Cell::new(false) });
        let config = Config { cache_bytes: 64 << 10, ..Default::default() };
        let gate = Gate::new(self.reactor.clone(), port.clone(), config, self.random(u64::MAX));
        self.drive.replace(Some((Rc::new(gate.unwrap()), port)));
    }

    pub fn end_drive(&self) {
        let Some((gate, port)) = self.drive.take() else { return };
        self.stale_commands.update(|sum| sum + gate.admissions().stale_commands);
        port.dead.set(true);
        if self.cuts_power.get() {
            let fate = |_| [Fate::Kept, Fate::Lost, Fate::Torn(self.random(u64::MAX))];
            let disk = self.media().disk().power_cut(|nth| fate(nth)[self.random(3) as usize]);
            let media = SimDevice::new(self.reactor.clone(), &disk, self.random(u64::MAX));
            self.media.replace(Rc::new(media));
        }
    }

    /// Ends the drive, and starts it again once the media has finished what it was doing.
    async fn crash(&self) {
        if self.gate().is_some() {
            self.end_drive();
            self.reactor.sleep(Duration::from_millis(40)).await;
            self.start_drive();
        }
    }

    async fn carry(&self, command: Vendor, mut data: BufMut, host: Completer<(u32, BufMut)>) {
        let (odds, Some(gate)) = (self.odds.get(), self.gate()) else { return };
        let is_running = || self.gate().is_some_and(|now| Rc::ptr_eq(&now, &gate));
        let request = (command.opcode, command.cdw13) == (SEND, LAST);
        let update = match request.then(|| command::decode(&data)) {
            Some(Ok(Request::Checkpoint { .. })) => Some(0),
            Some(Ok(Request::Remap(..))) => Some(1),
            _ => None,
        };
        let mut arrived = bdev::allocate(data.len()).unwrap();
        arrived.copy_from_slice(&data);
        self.pause(100).await;
        if self.happens(odds.late) {
            drop(host);
            self.pause(400_000).await;
            drop(is_running().then(|| gate.vendor(command, arrived)));
        } else if is_running() {
            let answer = gate.vendor(command, arrived);
            if self.happens(odds.crash) {
                self.pause(3000).await;
                drop(host);
                return self.crash().await;
            }
            let ended = async {
                while is_running() {
                    self.reactor.sleep(Duration::from_millis(20)).await;
                }
                Err(io::ErrorKind::BrokenPipe.into())
            };
            let answer = futures_lite::future::or(answer, ended).await;
            if let Some(kind) = update.filter(|_| self.happens(odds.crash_after_update)) {
                self.unanswered[kind].update(|count| count + 1);
                drop(host);
                return self.crash().await;
            }
            // A reply that has left arrives even if the drive ends meanwhile.
            let was_running = is_running();
            self.pause(100).await;
            if was_running && !self.happens(odds.deaf) {
                let fetches = command.opcode & 2 != 0;
                host.complete(answer.map(|(dword, filled)| {
                    if fetches && filled.len() == data.len() {
                        data.copy_from_slice(&filled);
                    }
                    (dword, data)
                }));
            }
        }
    }
}

/// One runtime's connection.
pub struct Wire {
    pub site: Rc<Site>,
    /// Commands vanish, without so much as an error, until this is cleared.
    pub unplugged: Rc<Cell<bool>>,
}

impl Bdev for Wire {
    fn info(&self) -> Info {
        self.site.media().info()
    }

    fn read(&self, _: u64, _: BufMut) -> Io<BufMut> {
        unreachable!("only vendor commands cross the link")
    }

    fn write(&self, _: u64, _: &[Buf]) -> Io<()> {
        unreachable!("only vendor commands cross the link")
    }

    fn flush(&self) -> Io<()> {
        unreachable!("only vendor commands cross the link")
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        assert!(data.len() <= self.vendor_limit());
        let ((host, io), site, unplugged) =
            (Io::pending(), self.site.clone(), self.unplugged.clone());
        self.site.reactor.spawn(async move {
            if !unplugged.get() {
                return site.carry(command, data, host).await;
            }
            while unplugged.get() {
                site.reactor.sleep(Duration::from_millis(100)).await;
            }
        });
        io
    }

    /// Small, so that requests and replies come in parts.
    fn vendor_limit(&self) -> usize {
        if self.site.cuts_power.get() { 32 << 10 } else { 4096 }
    }
}

/// The media as one process sees it: not at all, once that has died.
struct Port {
    media: Rc<SimDevice>,
    dead: Cell<bool>,
}

impl Port {
    fn unless_dead<T>(&self, start: impl FnOnce() -> Io<T>) -> Io<T> {
        if self.dead.get() {
            Io::ready(Err(io::Error::other("the process is dead")))
        } else {
            start()
        }
    }
}

impl Bdev for Port {
    fn info(&self) -> Info {
        self.media.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.unless_dead(|| self.media.read(offset, into))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        self.unless_dead(|| self.media.write(offset, parts))
    }

    fn flush(&self) -> Io<()> {
        self.unless_dead(|| self.media.flush())
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.unless_dead(|| self.media.unmap(offset, len))
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.media.allocate(len)
    }
}
