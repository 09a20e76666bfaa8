//! A drive in another process or machine, as a device that outlasts breaks of the link and restarts
//! of the drive. A command is sent again until some session of the link answers it, and a write is
//! kept until a flush has covered it, so that a restarted drive can be given it again. See
//! [`protocol::link`].

mod keeper;
mod session;
mod shared;
mod unflushed;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io, Vendor, check_range};
use format::Owner;
use protocol::link::{self, Report};
use reactor::{Foreground, Handle};

pub use keeper::Connect;
use session::{Command, LinkSession, start};
pub use session::{Counters, Phase};
use shared::Shared;

/// The runtime's end of the link. Operations wait while the drive is away, and fail once it has
/// been silent for too long.
///
/// Data is copied to and from buffers of its own, which a command that is given up can keep.
pub struct Remote {
    session: Rc<LinkSession>,
    tasks: Rc<Foreground>,
}

impl Remote {
    /// Takes the drive for `owner`, after waiting for a silent predecessor to go stale. The drive
    /// may be silent for `patience` before operations fail.
    pub async fn attach(
        reactor: &Handle,
        connect: Connect,
        owner: Owner,
        patience: Duration,
    ) -> io::Result<Remote> {
        let tasks = Foreground::new(reactor);
        let session = LinkSession::new(reactor.clone(), &tasks, connect().await?, owner, patience)?;
        let remote = Remote { session: Rc::new(session), tasks };
        remote.tasks.start(keeper::count_silence(remote.session.clone()));
        remote.claim().await?;
        remote.tasks.start(keeper::keep(remote.session.clone(), connect));
        Ok(remote)
    }

    /// Has the drive record the owner in the superblock again, as it must after formatting.
    pub fn claim(&self) -> Io<()> {
        self.run(async |session| keeper::claim(&session).await)
    }

    /// Gives the drive up. Nothing works afterwards.
    pub fn leave(&self) -> Io<()> {
        self.run(async |session| keeper::leave(&session).await)
    }

    /// A device whose blocks are those of `direct`, another way to the drive's media, and whose
    /// vendor commands go through `link`, which leads to this.
    pub fn sharing(&self, direct: Rc<dyn Bdev>, link: Rc<dyn Bdev>) -> Rc<dyn Bdev> {
        Rc::new(Shared { session: self.session.clone(), tasks: self.tasks.clone(), direct, link })
    }

    /// How the link stands.
    pub fn phase(&self) -> Phase {
        self.session.phase()
    }

    /// What has happened to the link.
    pub fn counters(&self) -> Counters {
        self.session.counters.get()
    }

    /// The drive's own counters, as of a moment ago.
    pub fn report(&self) -> Report {
        self.session.report.get()
    }

    fn run<T: 'static>(
        &self,
        operation: impl AsyncFnOnce(Rc<LinkSession>) -> io::Result<T> + 'static,
    ) -> Io<T> {
        start(&self.tasks, operation(self.session.clone()))
    }

    /// Starts one command's worth of a write. Its buffer is kept until a flush has covered it.
    fn write_piece(&self, offset: u64, parts: Vec<Buf>) -> Io<()> {
        self.run(async move |session| {
            while session.unflushed.borrow().is_full() {
                flush(&session).await?;
            }
            let (_, sent) = session.ask(Command::at(link::WRITE, offset).sending(&parts)).await?;
            session.unflushed.borrow_mut().add(offset, sent.freeze());
            Ok(())
        })
    }
}

async fn flush(session: &LinkSession) -> io::Result<()> {
    let covered = session.unflushed.borrow().mark();
    session.ask(Command::at(link::FLUSH, 0)).await?;
    session.unflushed.borrow_mut().forget_before(covered);
    Ok(())
}

/// Cuts `parts` into lists of `limit` bytes, and a last that may be shorter.
fn pieces(parts: &[Buf], limit: usize) -> Vec<Vec<Buf>> {
    let (mut pieces, mut room) = (Vec::<Vec<Buf>>::new(), 0);
    for part in parts {
        let mut taken = 0;
        while taken < part.len() {
            if room == 0 {
                pieces.push(Vec::new());
                room = limit;
            }
            let len = room.min(part.len() - taken);
            pieces.last_mut().expect("just made sure").push(part.slice(taken..taken + len));
            taken += len;
            room -= len;
        }
    }
    pieces
}

impl Bdev for Remote {
    fn info(&self) -> Info {
        Info { volatile: self.report().volatile, ..self.session.info.clone() }
    }

    fn read(&self, offset: u64, mut into: BufMut) -> Io<BufMut> {
        if let Err(error) = check_range(self.session.info.size, offset, into.len()) {
            return Io::ready(Err(error));
        }
        let (mut whole, limit) = (into.split_to(0), self.session.limit);
        let reads: Vec<_> = (offset..offset + into.len() as u64)
            .step_by(limit)
            .map(|at| {
                let mut piece = into.split_to(limit.min(into.len()));
                self.run(async move |session| {
                    let read = Command::at(link::READ, at).fetching(piece.len());
                    piece.copy_from_slice(&session.ask(read).await?.1);
                    Ok(piece)
                })
            })
            .collect();
        self.run(async move |_| {
            Io::all(reads).await?.into_iter().for_each(|piece| whole.join(piece));
            Ok(whole)
        })
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        if let Err(error) = check_range(self.session.info.size, offset, len) {
            return Io::ready(Err(error));
        }
        let limit = self.session.limit;
        if (1..=limit).contains(&len) {
            return self.write_piece(offset, parts.to_vec());
        }
        let places = (offset..).step_by(limit).zip(pieces(parts, limit));
        let writes: Vec<_> = places.map(|(at, piece)| self.write_piece(at, piece)).collect();
        self.run(async |_| Io::all(writes).await.map(drop))
    }

    fn flush(&self) -> Io<()> {
        self.run(async |session| flush(&session).await)
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.run(async move |session| {
            let len = len.to_le_bytes();
            session.ask(Command::at(link::UNMAP, offset).sending(&[&len[..]])).await.map(drop)
        })
    }

    fn vendor(&self, vendor: Vendor, mut data: BufMut) -> Io<(u32, BufMut)> {
        if data.len() > self.session.limit {
            return Io::ready(Err(io::ErrorKind::InvalidInput.into()));
        }
        self.run(async move |session| {
            let command = Command::new(vendor.opcode, [vendor.cdw12, vendor.cdw13]);
            if vendor.opcode & 1 == 1 {
                return Ok((session.ask(command.sending(&[&data[..]])).await?.0, data));
            }
            let (dword, fetched) = session.ask(command.fetching(data.len())).await?;
            data.copy_from_slice(&fetched);
            Ok((dword, data))
        })
    }

    fn vendor_limit(&self) -> usize {
        self.session.limit
    }
}
