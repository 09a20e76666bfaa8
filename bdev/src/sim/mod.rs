//! A seeded device for [`Reactor::simulated`](reactor::Reactor::simulated), which takes every
//! liberty that [`Bdev`] allows and fails on request.

mod disk;
mod image;
#[cfg(test)]
mod tests;
mod write;

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use crate::buf::FreeList;
use crate::device::check_range;
use crate::{ALIGN, Bdev, Buf, BufMut, Info, Io};
pub use disk::Disk;
use image::Image;
use reactor::Handle;
use write::Write;
pub use write::{Fate, Sector};

/// What is asked of a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// A read of these blocks.
    Read(Range<u64>),
    /// A write of these blocks.
    Write(Range<u64>),
    /// An unmap of these blocks, which may fill them with garbage.
    Unmap(Range<u64>),
    /// A flush.
    Flush,
}

/// How one read goes wrong, while the medium stays sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misread {
    /// It reports an error.
    Error,
    /// It succeeds, with one bit flipped near the front of each block.
    Flipped,
    /// It succeeds, and gives zeros.
    Zeros,
    /// It succeeds, and gives other blocks.
    Misdirected,
}

impl Misread {
    /// Every kind.
    pub const ALL: [Misread; 4] =
        [Misread::Error, Misread::Flipped, Misread::Zeros, Misread::Misdirected];
}

/// A device over a [`Disk`]. The same seed and the same requests give the same run.
pub struct SimDevice {
    reactor: Handle,
    state: Rc<RefCell<State>>,
}

type Watcher = Box<dyn FnMut(&Disk)>;
type Saboteur = Box<dyn FnMut(&Request) -> bool>;
type Misreader = Box<dyn FnMut(&Range<u64>) -> Option<Misread>>;

struct State {
    disk: Disk,
    visible: Image,
    /// How many writes have left the front of the cache.
    retired: usize,
    requests: u64,
    rng: Rng,
    /// The percentage of requests that finish at once.
    instant: u8,
    watcher: Watcher,
    saboteur: Saboteur,
    misreader: Misreader,
}

impl SimDevice {
    /// Attaches to `disk`. Writes that it had in flight complete first.
    pub fn new(reactor: Handle, disk: &Disk, seed: u64) -> SimDevice {
        let (disk, mut rng) = (disk.kill(|_| Fate::Kept), Rng::with_seed(seed));
        let state = State {
            visible: disk.visible(),
            disk,
            retired: 0,
            requests: 0,
            instant: [0, 0, 0, 10, 50, 100][rng.usize(..6)],
            rng,
            watcher: Box::new(|_| {}),
            saboteur: Box::new(|_| false),
            misreader: Box::new(|_| None),
        };
        SimDevice { reactor, state: Rc::new(RefCell::new(state)) }
    }

    /// The state at this moment.
    pub fn disk(&self) -> Disk {
        self.state.borrow().disk.clone()
    }

    /// Shows `watcher` the disk just before each flush takes effect. A power cut then can leave
    /// anything that one since the flush before could have left.
    pub fn before_each_flush(&self, watcher: impl FnMut(&Disk) + 'static) {
        self.state.borrow_mut().watcher = Box::new(watcher);
    }

    /// Asks `saboteur` about each request, and fails it if the answer is true. A failed write may
    /// take effect in part, and a failed flush may drop cached writes while reads still see them.
    pub fn fail_when(&self, saboteur: impl FnMut(&Request) -> bool + 'static) {
        self.state.borrow_mut().saboteur = Box::new(saboteur);
    }

    /// Asks `misreader` about the blocks of each read, and spoils the read as the answer says.
    pub fn misread_when(&self, misreader: impl FnMut(&Range<u64>) -> Option<Misread> + 'static) {
        self.state.borrow_mut().misreader = Box::new(misreader);
    }

    /// Calls `finish` after a seeded delay, telling it whether the request is to fail.
    fn run<T: 'static>(
        &self,
        request: Request,
        must_fail: bool,
        finish: impl FnOnce(&mut State, bool) -> T + 'static,
    ) -> Io<T> {
        let mut state = self.state.borrow_mut();
        state.requests += 1;
        let fails = (state.saboteur)(&request) || must_fail;
        let finish = move |state: &mut State| match (finish(state, fails), fails) {
            (_, true) => Err(io::Error::other(format!("injected failure of {request:?}"))),
            (value, false) => Ok(value),
        };
        let Some(latency) = state.latency() else { return Io::ready(finish(&mut state)) };
        let (completer, io) = Io::pending();
        let (reactor, state) = (self.reactor.clone(), self.state.clone());
        self.reactor.spawn(async move {
            reactor.sleep(latency).await;
            let result = finish(&mut state.borrow_mut());
            completer.complete(result);
        });
        io
    }

    /// Starts a write, and holds its buffers as long as a real device would.
    fn change(&self, request: Request, write: Write, held: Vec<Buf>) -> Io<()> {
        let number = self.state.borrow().requests;
        self.state.borrow_mut().disk.in_flight.push((number, write));
        self.run(request, false, move |state, fails| {
            drop(held);
            state.finish_write(number, fails);
        })
    }

    fn blocks(&self, offset: u64, parts: &[&[u8]]) -> io::Result<Range<u64>> {
        let len = parts.iter().map(|part| part.len()).sum();
        check_range(self.state.borrow().disk.size, offset, len)?;
        let aligned = |part: &&[u8]| (part.as_ptr().addr() | part.len()).is_multiple_of(ALIGN);
        assert!(parts.iter().all(aligned), "a buffer that O_DIRECT would refuse");
        Ok(offset / ALIGN as u64..(offset + len as u64) / ALIGN as u64)
    }
}

impl State {
    fn latency(&mut self) -> Option<Duration> {
        let longest = match self.rng.u8(..100) {
            0 => 30_000,
            1..10 => 2_000,
            _ => 150,
        };
        (self.rng.u8(..100) >= self.instant).then(|| Duration::from_micros(self.rng.u64(..longest)))
    }

    fn any_fate(&mut self) -> Fate {
        [Fate::Kept, Fate::Lost, Fate::Torn(self.rng.u64(..))][self.rng.usize(..3)]
    }

    fn finish_write(&mut self, number: u64, fails: bool) {
        let nth = self.disk.in_flight.iter().position(|write| write.0 == number);
        let (_, write) = self.disk.in_flight.remove(nth.expect("a write finishes once"));
        let fate = if fails { self.any_fate() } else { Fate::Kept };
        let write = write.after(fate, self.disk.sector);
        write.apply(&mut self.visible);
        self.disk.cached.push(write);
    }

    fn finish_flush(&mut self, covered: usize, fails: bool) {
        (self.watcher)(&self.disk);
        let count = covered.saturating_sub(self.retired);
        self.retired += count;
        for write in self.disk.cached.drain(..count).collect::<Vec<_>>() {
            let fate = if fails { self.any_fate() } else { Fate::Kept };
            write.after(fate, self.disk.sector).apply(&mut self.disk.medium);
        }
    }
}

impl Bdev for SimDevice {
    /// A simulation starts a file system for every crash state, and would spend most of its time
    /// zeroing their buffers. So this thread's are used again as they are.
    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        thread_local!(static SPARE: RefCell<HashMap<usize, Rc<FreeList>>> = RefCell::default());
        let home = SPARE.with_borrow_mut(|spare| spare.entry(len).or_default().clone());
        let spare = home.borrow_mut().pop();
        spare.map_or_else(|| Ok(crate::allocate(len)?.pooled(Rc::downgrade(&home))), Ok)
    }

    fn info(&self) -> Info {
        Info { name: "simulated".into(), size: self.state.borrow().disk.size, volatile: false }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        let blocks = match self.blocks(offset, &[&into]) {
            Ok(blocks) => blocks,
            Err(error) => return Io::ready(Err(error)),
        };
        // A read that races with a write may see the bytes from before it or from after.
        let early = self.state.borrow_mut().rng.bool();
        if early {
            self.state.borrow().visible.read(offset, &mut into);
        }
        let misread = (self.state.borrow_mut().misreader)(&blocks);
        self.run(Request::Read(blocks), misread == Some(Misread::Error), move |state, fails| {
            if fails {
                into.fill(0xBD);
            } else if !early {
                state.visible.read(offset, &mut into);
            }
            for (at, block) in (offset..).step_by(ALIGN).zip(into.chunks_mut(ALIGN)) {
                match misread {
                    Some(Misread::Flipped) => block[state.rng.usize(..64)] ^= 1,
                    Some(Misread::Zeros) => block.fill(0),
                    Some(Misread::Misdirected) => {
                        state.visible.read((at + 2 * ALIGN as u64) % state.disk.size, block)
                    }
                    Some(Misread::Error) | None => break,
                }
            }
            into
        })
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let blocks = match self.blocks(offset, &parts.iter().map(|p| &p[..]).collect::<Vec<_>>()) {
            Ok(blocks) => blocks,
            Err(error) => return Io::ready(Err(error)),
        };
        self.change(Request::Write(blocks), Write::new(offset, parts), parts.to_vec())
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        if let Err(error) = check_range(self.info().size, offset, len as usize) {
            return Io::ready(Err(error));
        }
        let blocks = offset / ALIGN as u64..(offset + len) / ALIGN as u64;
        let heeded = if self.state.borrow_mut().rng.bool() { blocks.clone() } else { 0..0 };
        self.change(Request::Unmap(blocks), Write::garbage(heeded), Vec::new())
    }

    fn flush(&self) -> Io<()> {
        let covered = {
            let state = self.state.borrow();
            state.retired + state.disk.cached.len()
        };
        self.run(Request::Flush, false, move |state, fails| state.finish_flush(covered, fails))
    }
}
