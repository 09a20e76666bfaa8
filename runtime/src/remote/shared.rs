//! A namespace that runtime and drive each reach by themselves, with only commands on the link.
//!
//! The drive cannot stop writes that do not pass through it. The runtime therefore makes them only
//! under a lease, which the drive lets run out before it admits another.

use std::io;
use std::rc::Rc;

use bdev::{Bdev, Buf, BufMut, Info, Io, Registration, Vendor};
use reactor::Foreground;

use super::session::{LinkSession, Phase, start};

pub struct Shared {
    pub session: Rc<LinkSession>,
    pub tasks: Rc<Foreground>,
    pub direct: Rc<dyn Bdev>,
    pub link: Rc<dyn Bdev>,
}

fn is_leased(session: &LinkSession) -> bool {
    session.check().is_ok() && session.reactor.now() < session.lease.get()
}

async fn lease(session: &LinkSession) -> io::Result<()> {
    session.until(|| is_leased(session) || session.check().is_err()).await;
    session.check()
}

impl Shared {
    fn once_leased(&self, change: impl FnOnce(&dyn Bdev) -> Io<()> + 'static) -> Io<()> {
        let (session, direct) = (self.session.clone(), self.direct.clone());
        start(&self.tasks, async move {
            lease(&session).await?;
            change(&*direct).await
        })
    }
}

impl Bdev for Shared {
    fn info(&self) -> Info {
        let link = self.link.info();
        Info { volatile: link.volatile, size: link.size, ..self.direct.info() }
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        match self.session.phase() {
            Phase::Ended(objection) => Io::ready(Err(io::Error::other(objection))),
            _ => self.direct.read(offset, into),
        }
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        if is_leased(&self.session) {
            return self.direct.write(offset, parts);
        }
        let parts = parts.to_vec();
        self.once_leased(move |direct| direct.write(offset, &parts))
    }

    /// A successor recovers only what was there when it started, so a flush counts only if none had.
    fn flush(&self) -> Io<()> {
        let (session, flush) = (self.session.clone(), self.direct.flush());
        start(&self.tasks, async move {
            flush.await?;
            lease(&session).await
        })
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.once_leased(move |direct| direct.unmap(offset, len))
    }

    fn vendor(&self, command: Vendor, data: BufMut) -> Io<(u32, BufMut)> {
        self.link.vendor(command, data)
    }

    fn vendor_limit(&self) -> usize {
        self.link.vendor_limit()
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.direct.allocate(len)
    }

    fn register(&self, address: usize, len: usize, hugepages: bool) -> Option<Registration> {
        self.direct.register(address, len, hugepages)
    }
}
