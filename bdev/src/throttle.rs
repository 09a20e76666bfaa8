//! A link of limited bandwidth.

use std::cell::Cell;
use std::io;
use std::num::NonZeroU64;
use std::rc::Rc;
use std::time::Duration;

use crate::{Bdev, Buf, BufMut, Info, Io, Registration, Vendor};
use reactor::Handle;

/// Holds each command back until its data would have crossed. As on PCIe, each direction has the
/// whole bandwidth; within one, transfers go in the order in which they came.
pub struct Throttle {
    reactor: Handle,
    far: Rc<dyn Bdev>,
    bytes_per_second: NonZeroU64,
    /// When all that has been sent to the drive will have arrived.
    outbound: Cell<Duration>,
    inbound: Cell<Duration>,
}

impl Throttle {
    /// Puts a throttle in front of `far`.
    pub fn new(reactor: Handle, far: Rc<dyn Bdev>, bytes_per_second: NonZeroU64) -> Throttle {
        let (outbound, inbound) = Default::default();
        Throttle { reactor, far, bytes_per_second, outbound, inbound }
    }

    fn cross<T: 'static>(
        &self,
        free_at: &Cell<Duration>,
        bytes: usize,
        command: impl FnOnce(&dyn Bdev) -> Io<T> + 'static,
    ) -> Io<T> {
        let takes = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64);
        let arrival = free_at.get().max(self.reactor.now()) + takes;
        free_at.set(arrival);
        let ((completer, io), reactor, far) =
            (Io::pending(), self.reactor.clone(), self.far.clone());
        self.reactor.spawn(async move {
            if let Some(rest) = arrival.checked_sub(reactor.now()) {
                reactor.sleep(rest).await;
            }
            let started = command(&*far);
            completer.complete(started.await);
        });
        io
    }
}

impl Bdev for Throttle {
    fn info(&self) -> Info {
        self.far.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.cross(&self.inbound, into.len(), move |far| far.read(offset, into))
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let (bytes, parts) = (parts.iter().map(|part| part.len()).sum(), parts.to_vec());
        self.cross(&self.outbound, bytes, move |far| far.write(offset, &parts))
    }

    fn flush(&self) -> Io<()> {
        self.far.flush()
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.far.unmap(offset, len)
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        let direction = if command.opcode & 1 == 1 { &self.outbound } else { &self.inbound };
        self.cross(direction, data.len(), move |far| far.vendor(command, data))
    }

    fn vendor_limit(&self) -> usize {
        self.far.vendor_limit()
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.far.allocate(len)
    }

    fn register(&self, address: usize, len: usize, hugepages: bool) -> Option<Registration> {
        self.far.register(address, len, hugepages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Malloc, allocate};
    use reactor::Reactor;

    const MIB: usize = 1 << 20;

    #[test]
    fn transfers_queue_within_a_direction_and_overlap_across_the_two() {
        let reactor = Reactor::simulated();
        let (clock, rate) = (reactor.handle(), NonZeroU64::new(MIB as u64).unwrap());
        let link = Throttle::new(clock.clone(), Rc::new(Malloc::new(MIB).unwrap()), rate);
        reactor.block_on(async {
            let mut data = allocate(MIB).unwrap();
            data.fill(9);
            let data = [data.freeze()];
            let writes = [(); 3].map(|()| link.write(0, &data));
            let reads = [(); 2].map(|()| link.read(0, allocate(MIB).unwrap()));
            assert!(Io::all(reads).await.unwrap()[1][..] == data[0][..]);
            assert_eq!(clock.now().as_millis(), 2000);
            Io::all(writes).await.unwrap();
            assert_eq!(clock.now().as_millis(), 3000);
        });
    }
}
