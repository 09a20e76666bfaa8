//! A device that holds the runtime to the rules on registered memory.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io, Registration, Vendor};
use reactor::Handle;

/// What a test can set and see from its own thread.
#[derive(Default)]
pub struct Panel {
    /// Registration fails.
    pub refuse_regions: AtomicBool,
    /// Reads do not finish while this is set.
    pub hold_reads: AtomicBool,
    /// Reads that are being held.
    pub held: AtomicUsize,
    /// The runtime's reads fail while this is set, and are counted in `failed_reads`.
    pub fail_reads: AtomicBool,
    pub failed_reads: AtomicUsize,
    /// The runtime's writes fail while this is set.
    pub fail_writes: AtomicBool,
    /// Regions registered now.
    pub registered: AtomicUsize,
    /// Reads so far that went straight into a client's region.
    pub direct_reads: AtomicUsize,
    /// Each write makes an allocation and a system call.
    pub wasteful: AtomicBool,
    /// The runtime's system calls are counted.
    pub metered: AtomicBool,
    /// The sums of the [`reading`](super::reading)s for the server's work.
    pub readings: [AtomicU64; 4],
}

/// Makes an allocation and a system call.
pub fn waste() {
    std::hint::black_box(Box::new(rustix::process::getpid()));
}

pub struct Watched {
    pub base: Rc<dyn Bdev>,
    pub reactor: Handle,
    pub panel: Arc<Panel>,
    /// Every region that registration was asked for, refused or not, and is still in use.
    pub regions: Rc<RefCell<Vec<Range<usize>>>>,
}

struct Registered(Range<usize>, Rc<RefCell<Vec<Range<usize>>>>, Arc<Panel>);

impl Drop for Registered {
    fn drop(&mut self) {
        self.1.borrow_mut().retain(|region| *region != self.0);
        self.2.registered.fetch_sub(1, SeqCst);
    }
}

impl Bdev for Watched {
    fn info(&self) -> Info {
        self.base.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        let direct = self.regions.borrow().iter().any(|it| it.contains(&into.as_ptr().addr()));
        self.panel.direct_reads.fetch_add(direct.into(), SeqCst);
        if self.panel.fail_reads.load(SeqCst) {
            self.panel.failed_reads.fetch_add(1, SeqCst);
            return Io::ready(Err(io::Error::other("a planted failure")));
        }
        if !self.panel.hold_reads.load(SeqCst) {
            return self.base.read(offset, into);
        }
        let (completer, io) = Io::pending();
        let (base, reactor, panel) = (self.base.clone(), self.reactor.clone(), self.panel.clone());
        panel.held.fetch_add(1, SeqCst);
        self.reactor.spawn(async move {
            while panel.hold_reads.load(SeqCst) {
                reactor.sleep(Duration::from_millis(1)).await;
            }
            panel.held.fetch_sub(1, SeqCst);
            completer.complete(base.read(offset, into).await);
        });
        io
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        if self.panel.fail_writes.load(SeqCst) {
            return Io::ready(Err(io::Error::other("a planted failure")));
        }
        if self.panel.wasteful.load(SeqCst) {
            waste();
        }
        self.base.write(offset, parts)
    }

    fn flush(&self) -> Io<()> {
        self.base.flush()
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        self.base.vendor(command, data)
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.base.allocate(len)
    }

    fn register(&self, address: usize, len: usize, _hugepages: bool) -> Option<Registration> {
        let region = address..address + len;
        self.regions.borrow_mut().push(region.clone());
        if self.panel.refuse_regions.load(SeqCst) {
            return None;
        }
        self.panel.registered.fetch_add(1, SeqCst);
        Some(Box::new(Registered(region, self.regions.clone(), self.panel.clone())))
    }
}
