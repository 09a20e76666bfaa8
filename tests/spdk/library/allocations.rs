//! The path of a staged fsync, watched by a counting allocator.

use std::cell::Cell;
use std::rc::{Rc, Weak};

use bdev::{Bdev, Buf, Io, Link};
use reactor::Poller;
use testkit::allocations::{self, Counting};

use super::{Scene, pattern};

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Writes and flushes over and over from a poller, so that no task's bookkeeping is counted.
struct Writer {
    device: Link,
    parts: [Buf; 2],
    write: Cell<Option<Io<()>>>,
    done: Cell<u64>,
    turns: Cell<u64>,
    /// The allocations and turns so far, after the 100th write and after the 1100th.
    marks: [Cell<Option<(u64, u64)>>; 2],
    finished: reactor::Event,
}

impl Poller for Writer {
    fn poll(&self) -> bool {
        if self.marks[1].get().is_some() {
            return false;
        }
        self.turns.update(|turns| turns + 1);
        let mut write = self.write.take().unwrap_or_else(|| self.device.write(0, &self.parts));
        let Some(result) = write.try_take() else {
            self.write.set(Some(write));
            return true;
        };
        result.unwrap();
        self.device.flush().try_take().expect("a flush of malloc is immediate").unwrap();
        self.done.update(|done| done + 1);
        if let Some(mark) = [100, 1100].iter().position(|done| *done == self.done.get()) {
            self.marks[mark].set(Some((allocations::count(), self.turns.get())));
            if mark == 1 {
                self.finished.notify();
            }
        }
        true
    }
}

pub async fn a_gather_write_allocates_nothing(scene: Scene) {
    let (_bdev, device) = scene.through_module(scene.malloc().await).await;
    let parts = [0, 1].map(|seed| pattern(&*device, 4096, seed).freeze());
    let (write, done, turns, marks, finished) = Default::default();
    let writer =
        Rc::new(Writer { device: Link::new(device), parts, write, done, turns, marks, finished });
    scene.app.reactor().add_poller(Rc::downgrade(&writer) as Weak<dyn Poller>);
    writer.finished.until(|| writer.marks[1].get().is_some()).await;

    let [before, after] = writer.marks.each_ref().map(|mark| mark.get().unwrap());
    assert_eq!(after.0 - before.0, 0, "allocations in 1000 writes");
    // One turn submits a write, and the next sees it complete.
    assert_eq!(after.1 - before.1, 2000, "turns in 1000 writes");
}
