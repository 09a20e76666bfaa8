//! The drive as an SPDK bdev module. Block I/O and NVMe vendor commands that reach one of its
//! bdevs, from this process or through an NVMe-oF target, go to the drive's logic.

mod legs;
mod rpc;

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};

use async_spdk::{App, Command, Description, Device, Module, Registered, Request, VirtualBdev};
use bdev::{Bdev, BufMut, Io};
use reactor::Poller;
use serde_json::Value;

pub use legs::misplaced_leg;

/// The vendor command that a drive made by `bdev_csd_create` passes to its [`Backing`]. It carries no
/// data and needs no session, so it must never change what the device holds.
pub const ASK_BACKING: u8 = 0xa0;

/// What the application knows of the media beneath an exported drive, which a runtime across the link
/// cannot see. It is dropped once the drive has let go of its base.
pub trait Backing {
    /// Answers an [`ASK_BACKING`] whose dword 12 is `question`.
    fn answer(&self, question: u32) -> io::Result<u32>;
}

/// Lets the application lock, check or refuse the base of a drive that is about to be created.
pub type Inspect = fn(App, Rc<Device>) -> Inspection;
/// The outcome of an [`Inspect`].
pub type Inspection = Pin<Box<dyn Future<Output = io::Result<Rc<dyn Backing>>>>>;

/// What a drive that is meant for export has beside its logic.
struct Export {
    uuid: [u8; 16],
    /// The call that creates it again.
    call: Value,
    backing: Weak<dyn Backing>,
}

/// The bdev module `csd`.
#[derive(Clone, Copy)]
pub struct CsdModule(Module);

/// A drive that SPDK knows as a bdev, until this is dropped.
pub struct CsdBdev {
    name: String,
    _registered: Registered,
}

impl CsdModule {
    /// Adds the module and its JSON-RPC methods to SPDK, which must not have started yet.
    pub fn register(inspect: Inspect) -> io::Result<CsdModule> {
        let module = CsdModule(Module::register(c"csd")?);
        rpc::register(module, inspect).map(|()| module)
    }

    /// The names of the bdevs that `bdev_csd_create` has made.
    pub fn created(self) -> Vec<String> {
        rpc::names()
    }

    /// Opens the bdev `name`, and keeps every other module from writing it.
    pub async fn claim(self, app: &App, name: &str) -> io::Result<Device> {
        Device::open(app, name, self.0).await
    }

    /// The name of the drive on the bdev `base`, unless it is given another.
    pub fn drive_name(base: &str) -> String {
        format!("csd_{base}")
    }

    /// Registers `drive`, which is stacked on the claimed bdev `base`, under its default name.
    pub fn create(self, app: &App, base: &str, drive: Rc<dyn Bdev>) -> io::Result<CsdBdev> {
        self.stack(app, CsdModule::drive_name(base), base, drive, None)
    }

    fn stack(
        self,
        app: &App,
        name: String,
        base: &str,
        drive: Rc<dyn Bdev>,
        export: Option<Export>,
    ) -> io::Result<CsdBdev> {
        let (size, uuid) = (drive.info().size, export.as_ref().map(|export| export.uuid));
        let (base, started) = (base.to_owned(), RefCell::default());
        let forwarder = Rc::new(Forwarder { name: name.clone(), base, export, drive, started });
        app.reactor().add_poller(Rc::downgrade(&forwarder) as _);
        let product = c"csdfs computational drive";
        let _registered =
            self.0.create(app, Description { name: &name, product, size, uuid }, forwarder)?;
        Ok(CsdBdev { name, _registered })
    }
}

/// Whether `device` is a bdev that `bdev_csd_create` made, here or across NVMe-oF.
pub fn is_drive(device: &Device) -> bool {
    device.traits().uuid.starts_with(&protocol::link::UUID_PREFIX)
}

impl CsdBdev {
    /// Its name among SPDK's bdevs.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// Passes requests to the drive. It polls their outcomes, where a task for each would cost an
/// allocation and a turn of the reactor.
struct Forwarder {
    name: String,
    base: String,
    export: Option<Export>,
    drive: Rc<dyn Bdev>,
    started: RefCell<Vec<(Started, Request)>>,
}

enum Started {
    Read(Io<BufMut>),
    Plain(Io<()>),
    Vendor(Io<(u32, BufMut)>),
    Answered(Io<u32>),
}

impl Started {
    fn outcome(&mut self) -> Option<io::Result<u32>> {
        Some(match self {
            Started::Read(io) => io.try_take()?.map(|_| 0),
            Started::Plain(io) => io.try_take()?.map(|()| 0),
            Started::Vendor(io) => io.try_take()?.map(|(dword, _)| dword),
            Started::Answered(io) => io.try_take()?,
        })
    }
}

impl VirtualBdev for Forwarder {
    fn submit(&self, command: Command<'_>, request: Request) {
        let started = match command {
            Command::Read(offset, into) => Started::Read(self.drive.read(offset, into)),
            Command::Write(offset, parts) => Started::Plain(self.drive.write(offset, parts)),
            Command::Flush => Started::Plain(self.drive.flush()),
            Command::Unmap(offset, len) => Started::Plain(self.drive.unmap(offset, len)),
            Command::Vendor(command, _) if command.opcode == ASK_BACKING => {
                let backing = self.export.as_ref().and_then(|export| export.backing.upgrade());
                let backing = backing.ok_or(io::ErrorKind::Unsupported.into());
                Started::Answered(Io::ready(backing.and_then(|it| it.answer(command.cdw12))))
            }
            Command::Vendor(command, data) => Started::Vendor(self.drive.vendor(command, data)),
        };
        self.started.borrow_mut().push((started, request));
    }

    fn config(&self) -> Option<Value> {
        self.export.as_ref().map(|export| export.call.clone())
    }

    fn details(&self) -> Value {
        serde_json::json!({ "name": self.name, "base_bdev_name": self.base })
    }
}

impl Forwarder {
    /// Takes the first finished request at or after `*from`.
    fn take_finished(&self, from: &mut usize) -> Option<(Request, io::Result<u32>)> {
        let mut started = self.started.borrow_mut();
        loop {
            match started.get_mut(*from)?.0.outcome() {
                Some(outcome) => return Some((started.swap_remove(*from).1, outcome)),
                None => *from += 1,
            }
        }
    }
}

impl Poller for Forwarder {
    fn poll(&self) -> bool {
        // A completion may submit more, which is left for the next turn.
        let most = self.started.borrow().len();
        let (mut from, mut completed) = (0, 0);
        while completed < most
            && let Some((request, outcome)) = self.take_finished(&mut from)
        {
            if let Err(error) = &outcome {
                // Only a status code crosses the link.
                tracing::warn!("{}: {error}", self.name);
            }
            request.complete(outcome);
            completed += 1;
        }
        completed > 0
    }
}
