//! The drive's end of a link that can break: it admits one runtime at a time, and carries out only
//! the commands of that runtime's latest session. See [`protocol::link`].

mod admission;

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bdev::{Bdev, Buf, BufMut, Info, Io, Link, Vendor, check_range};
use protocol::command::{self, FETCH, SEND};
use protocol::link::{self, Objection, Report};
use reactor::{Event, Foreground, Handle};
use tracing::{info, warn};

use self::admission::Holder;
use crate::drive::{Config, Drive};
use crate::error::Error;

/// A drive for a runtime elsewhere. Anybody may read it, but only a session can change it.
pub struct Gate {
    state: Rc<State>,
    tasks: Rc<Foreground>,
}

/// What a [`Gate`] has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Admissions {
    /// A runtime has a session, and has been heard from lately.
    pub attached: bool,
    /// Sessions granted.
    pub sessions: u64,
    /// Commands turned away because their session had ended, or never began.
    pub stale_commands: u64,
    /// Commands turned away because they made no sense.
    pub invalid_commands: u64,
}

struct State {
    reactor: Handle,
    media: Rc<Link>,
    config: Config,
    incarnation: u64,
    /// Each owner gets a new one, with nothing left of its predecessor's calls or failures.
    drive: RefCell<Rc<Drive>>,
    earlier_busy: Cell<Duration>,
    /// Unknown until the superblock has been read.
    holder: Cell<Option<Holder>>,
    session: Cell<Option<u64>>,
    heard: Cell<Duration>,
    greeting: Cell<bool>,
    /// Block I/O that has been admitted and has not ended.
    in_flight: Cell<usize>,
    quieter: Event,
    admissions: Cell<Admissions>,
}

type Answer = Result<u32, Objection>;

impl Gate {
    /// Puts a drive on `base`. `incarnation` is a random number.
    pub fn new(
        reactor: Handle,
        base: Rc<dyn Bdev>,
        config: Config,
        incarnation: u64,
    ) -> io::Result<Gate> {
        let media = Rc::new(Link::new(base));
        let drive = Drive::new(reactor.clone(), media.clone(), config.clone())?;
        let state = State {
            media,
            config,
            incarnation,
            drive: RefCell::new(Rc::new(drive)),
            earlier_busy: Cell::default(),
            holder: Cell::default(),
            session: Cell::default(),
            // A runtime that had the drive before this start gets its time to come back.
            heard: Cell::new(reactor.now()),
            greeting: Cell::default(),
            in_flight: Cell::default(),
            quieter: Event::default(),
            admissions: Cell::default(),
            reactor,
        };
        Ok(Gate { tasks: Foreground::new(&state.reactor), state: Rc::new(state) })
    }

    /// The counters that a runtime is given.
    pub fn report(&self) -> Report {
        self.state.report()
    }

    /// Who has been let in and turned away.
    pub fn admissions(&self) -> Admissions {
        let attached = self.state.session.get().is_some() && !self.state.is_silent();
        Admissions { attached, ..self.state.admissions.get() }
    }
}

impl State {
    fn drive(&self) -> Rc<Drive> {
        self.drive.borrow().clone()
    }

    fn is_silent(&self) -> bool {
        self.reactor.now() >= self.heard.get() + link::STALE_AFTER
    }

    fn report(&self) -> Report {
        let traffic = self.media.traffic();
        Report {
            incarnation: self.incarnation,
            volatile: self.media.info().volatile,
            busy_ns: (self.earlier_busy.get() + self.drive().busy()).as_nanos() as u64,
            commands: traffic.commands,
            flushes: traffic.flushes,
            bytes_written: traffic.bytes_to_drive,
            bytes_read: traffic.bytes_from_drive,
        }
    }

    fn count(&self, change: impl FnOnce(&mut Admissions)) {
        let mut admissions = self.admissions.get();
        change(&mut admissions);
        self.admissions.set(admissions);
    }

    /// Carries a command out. What it fetches is left in `data`.
    async fn serve(&self, command: Vendor, data: &mut BufMut) -> Answer {
        if command.opcode == link::HELLO {
            return self.greet(command.session, data).await;
        }
        if self.session.get() != Some(command.session) {
            return Err(Objection::Stale);
        }
        self.heard.set(self.reactor.now());
        match command.opcode {
            SEND | FETCH => {
                let whole = data.split_to(data.len());
                let (dword, filled) = self.drive().vendor(command, whole).await.map_err(object)?;
                *data = filled;
                Ok(dword)
            }
            link::REPORT => {
                let report = command::encode(&self.report());
                data.fill(0);
                data.get_mut(..report.len()).ok_or(Objection::Invalid)?.copy_from_slice(&report);
                Ok(0)
            }
            link::GOODBYE => {
                info!("the runtime has left");
                self.session.set(None);
                self.holder.update(|holder| holder.map(Holder::gone));
                Ok(0)
            }
            _ => {
                self.in_flight.update(|count| count + 1);
                let outcome = self.transfer(command, data).await;
                self.in_flight.update(|count| count - 1);
                self.quieter.notify();
                outcome.map(|()| 0).map_err(object)
            }
        }
    }

    async fn transfer(&self, command: Vendor, data: &mut BufMut) -> io::Result<()> {
        let (drive, invalid) = (self.drive(), || io::Error::from(io::ErrorKind::InvalidInput));
        let offset = link::offset([command.cdw12, command.cdw13]).ok_or_else(invalid)?;
        let check = |len| match len {
            0 => Err(invalid()),
            len => check_range(self.media.info().size, offset, len),
        };
        match command.opcode {
            link::WRITE => {
                check(data.len())?;
                drive.write(offset, &[data.split_to(data.len()).freeze()]).await
            }
            link::READ => {
                check(data.len())?;
                *data = drive.read(offset, data.split_to(data.len())).await?;
                Ok(())
            }
            link::UNMAP => {
                let len = u64::from_le_bytes(data[..].try_into().map_err(|_| invalid())?);
                check(len.try_into().map_err(|_| invalid())?)?;
                drive.unmap(offset, len).await
            }
            link::FLUSH => drive.flush().await,
            _ => Err(invalid()),
        }
    }
}

fn object(error: io::Error) -> Objection {
    match error.kind() {
        io::ErrorKind::InvalidInput => Objection::Invalid,
        io::ErrorKind::NotFound => Objection::Forgotten,
        _ => failed(error.into()),
    }
}

fn failed(error: Error) -> Objection {
    warn!("{error}");
    Objection::Failed
}

fn read_only() -> Io<()> {
    let text = "a plain write was refused: only an attached runtime changes this drive";
    Io::ready(Err(io::Error::new(io::ErrorKind::ReadOnlyFilesystem, text)))
}

impl Bdev for Gate {
    fn info(&self) -> Info {
        self.state.media.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.state.media.read(offset, into)
    }

    fn write(&self, _: u64, _: &[Buf]) -> Io<()> {
        read_only()
    }

    fn flush(&self) -> Io<()> {
        self.state.drive().flush()
    }

    fn unmap(&self, _: u64, _: u64) -> Io<()> {
        read_only()
    }

    /// The buffer that comes back is empty if the command has no use for it any more.
    fn vendor(&self, command: Vendor, mut data: BufMut) -> Io<(u32, BufMut)> {
        let ((completer, io), state) = (Io::pending(), self.state.clone());
        self.tasks.start(async move {
            let dword = state.serve(command, &mut data).await.unwrap_or_else(|objection| {
                state.count(|admissions| {
                    admissions.stale_commands += u64::from(objection == Objection::Stale);
                    admissions.invalid_commands += u64::from(objection == Objection::Invalid);
                });
                objection as u32
            });
            completer.complete(Ok((dword, data)));
        });
        io
    }

    fn allocate(&self, len: usize) -> io::Result<BufMut> {
        self.state.media.allocate(len)
    }
}
