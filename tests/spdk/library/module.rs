//! Virtual bdevs: vendor commands, requests from other threads, and the loan of buffers.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::thread::{self, ThreadId};

use async_spdk::{Command, Description, Request, VirtualBdev};
use bdev::{Bdev, Buf, BufMut, Info, Io, Vendor};
use serde_json::{Value, json};

use super::{Scene, pattern};
use crate::config::{Loopback, call, malloc};

const SESSION: u64 = 0x0123_4567_89ab_cdef;
const STORE: Vendor = Vendor { opcode: 0x81, cdw12: 0x1234_0000, cdw13: 0x5678, session: SESSION };
const FETCH: Vendor = Vendor { opcode: 0x82, cdw12: 0, cdw13: 0, session: SESSION };

/// A drive whose commands store some bytes and fetch them again.
struct Notepad {
    base: Rc<dyn Bdev>,
    note: RefCell<Vec<u8>>,
    flushes: Cell<usize>,
    unmapped: Cell<(u64, u64)>,
    home: ThreadId,
}

impl Notepad {
    fn on(base: Rc<dyn Bdev>) -> Rc<Notepad> {
        let (note, flushes, unmapped) = Default::default();
        Rc::new(Notepad { base, note, flushes, unmapped, home: thread::current().id() })
    }

    fn check_call(&self, buffer: &[u8]) {
        assert_eq!(thread::current().id(), self.home);
        assert!(buffer.is_empty() || buffer.as_ptr().addr().is_multiple_of(4096));
    }
}

impl Bdev for Notepad {
    fn info(&self) -> Info {
        self.base.info()
    }

    fn read(&self, offset: u64, into: BufMut) -> Io<BufMut> {
        self.check_call(&into);
        self.base.read(offset, into)
    }

    fn write(&self, offset: u64, parts: &[Buf]) -> Io<()> {
        parts.iter().for_each(|part| self.check_call(part));
        self.base.write(offset, parts)
    }

    fn flush(&self) -> Io<()> {
        self.flushes.update(|count| count + 1);
        self.base.flush()
    }

    fn unmap(&self, offset: u64, len: u64) -> Io<()> {
        self.unmapped.set((offset, len));
        self.base.unmap(offset, len)
    }

    fn vendor(&self, command: Vendor, mut data: BufMut) -> Io<(u32, BufMut)> {
        self.check_call(&data);
        assert_eq!(command.session, SESSION);
        let mut note = self.note.borrow_mut();
        match command.opcode {
            0x81 => *note = data.to_vec(),
            0x82 => data[..note.len()].copy_from_slice(&note),
            _ => return Io::ready(Err(io::Error::from(ErrorKind::Unsupported))),
        }
        Io::ready(Ok((command.cdw12 + command.cdw13 + note.len() as u32, data)))
    }
}

/// Stores and fetches notes, longest first so that a stale tail would show.
async fn exchange_notes(device: &dyn Bdev) {
    for len in [Vendor::MAX_DATA, 70_004, 4096, 516, 4, 0] {
        let (dword, note) = device.vendor(STORE, pattern(device, len, len)).await.unwrap();
        assert_eq!(dword, 0x1234_5678 + len as u32);
        let room = device.allocate(Vendor::MAX_DATA).unwrap();
        let (dword, reply) = device.vendor(FETCH, room).await.unwrap();
        assert!(dword == len as u32 && reply[..len] == *note);
        assert!(reply[len..].iter().all(|byte| *byte == 0));
    }
    let unknown = device.vendor(Vendor { opcode: 0xc0, ..FETCH }, device.allocate(0).unwrap());
    assert_eq!(unknown.await.unwrap_err().kind(), ErrorKind::Unsupported);
}

pub async fn vendor_commands_carry_whole_dwords(scene: Scene) {
    let base = scene.malloc().await;
    let plain = base.vendor(FETCH, base.allocate(8).unwrap()).await;
    assert_eq!(plain.unwrap_err().kind(), ErrorKind::Unsupported);

    let (_bdev, device) = scene.through_module(Notepad::on(base)).await;
    exchange_notes(&*device).await;
    let mut misaligned = pattern(&*device, 101, 7);
    misaligned.split_to(1);
    let (_, note) = device.vendor(STORE, misaligned).await.unwrap();
    assert!(*device.vendor(FETCH, device.allocate(100).unwrap()).await.unwrap().1 == *note);
    // NVMe counts in dwords, so a controller would overrun a buffer that ends within one.
    for len in [Vendor::MAX_DATA + 4, 513] {
        let refused = device.vendor(STORE, device.allocate(len).unwrap());
        assert_eq!(refused.await.unwrap_err().kind(), ErrorKind::InvalidInput);
    }
}

pub async fn unmaps_reach_the_drive_and_spare_malloc(scene: Scene) {
    let drive = Notepad::on(scene.malloc().await);
    let (_bdev, device) = scene.through_module(drive.clone()).await;
    let data = pattern(&*device, 4096, 1).freeze();
    device.write(8192, std::slice::from_ref(&data)).await.unwrap();
    device.unmap(8192, 2 << 20).await.unwrap();
    assert_eq!(drive.unmapped.get(), (8192, 2 << 20));
    assert!(*device.read(8192, device.allocate(4096).unwrap()).await.unwrap() == *data);
    assert!(device.unmap(device.info().size, 4096).await.is_err());
}

pub fn pools() -> Vec<Value> {
    Loopback::new().target()[..2].to_vec()
}

/// The target's poll groups are SPDK threads of their own, one on each reactor.
pub async fn requests_come_from_other_threads(scene: Scene) {
    let drive = Notepad::on(scene.malloc().await);
    let bdev = scene.csd.create(&scene.app, "Malloc0", drive.clone()).unwrap();
    let link = Loopback::new();
    for step in &link.target()[2..] {
        scene.call(step.clone()).await;
    }
    scene.call(link.export(bdev.name())).await;
    assert_eq!(scene.call(link.attach()).await, json!(["Nvme0n1"]));

    // Each opening connects a new queue, which goes to the next poll group.
    for round in 0..2 {
        let device = scene.open("Nvme0n1").await;
        assert_eq!(device.remote_bdevs(), ["Nvme0n1"]);
        let data = pattern(&*device, 2 << 20, round).freeze();
        let write = |at: usize| device.write(at as u64, &[data.slice(at..at + (64 << 10))]);
        for write in (0..data.len()).step_by(64 << 10).map(write).collect::<Vec<_>>() {
            write.await.unwrap();
        }
        device.write(4096, &[data.slice(4096..8192)]).await.unwrap();
        let flushes = drive.flushes.get();
        device.flush().await.unwrap();
        assert_eq!(drive.flushes.get(), flushes + 1, "the flush did not cross the link");
        assert!(*device.read(0, device.allocate(data.len()).unwrap()).await.unwrap() == *data);
        let dead = (round as u64 * 4096, 1 << 20);
        device.unmap(dead.0, dead.1).await.unwrap();
        assert_eq!(drive.unmapped.get(), dead, "the unmap did not cross the link");
        exchange_notes(&*device).await;
        drop(device);
        scene.pause().await;
    }
    let stats = scene.call(call("nvmf_get_stats", json!({}))).await;
    let groups = stats["poll_groups"].as_array().unwrap();
    assert!(groups.len() == 2 && groups.iter().all(|group| group["io_qpairs"] != 0), "{stats}");
}

/// Completes a write at once but keeps its data, and drops every other request.
#[derive(Default)]
struct Hoarder(RefCell<Vec<Buf>>);

impl VirtualBdev for Hoarder {
    fn submit(&self, command: Command<'_>, request: Request) {
        if let Command::Write(_, parts) = command {
            self.0.borrow_mut().extend_from_slice(parts);
            request.complete(Ok(0));
        }
    }

    fn details(&self) -> Value {
        json!({"base_bdev_name": "Malloc0"})
    }
}

pub async fn a_request_ends_with_its_last_view(scene: Scene) {
    scene.call(malloc("Malloc0", 1)).await;
    let hoarder = Rc::new(Hoarder::default());
    let create = || {
        let description =
            Description { name: "Hoarder", product: c"test", size: 1 << 20, uuid: None };
        scene.module.create(&scene.app, description, hoarder.clone())
    };
    let registered = create().unwrap();
    assert_eq!(create().err().unwrap().kind(), ErrorKind::AlreadyExists);
    let device = scene.open("Hoarder").await;

    let mut write = device.write(0, &[pattern(&*device, 4096, 8).freeze()]);
    scene.pause().await;
    assert!(write.try_take().is_none());
    hoarder.0.take();
    write.await.unwrap();
    assert!(device.read(0, device.allocate(4096).unwrap()).await.is_err());

    drop(registered);
    while Rc::strong_count(&hoarder) > 1 {
        scene.pause().await;
    }
    assert!(device.flush().await.is_err());
}
