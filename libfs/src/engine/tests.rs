//! The engine on a transport without a socket, a clock or a second thread.

use std::cell::{Cell, RefCell};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use format::write_log::Lease;
use format::{Ino, Kind, Open};
use pmem::{Offer, Region, RegionLog, Window};
use protocol::queue::{
    Call, Command, Completion, Control, Descriptor, Grant, Opened, Responder, decode_body,
    encode_body,
};

use super::{Connection, Handle, Transport};

const LEASE: Lease = Lease { slot: 3, number: 1 };

/// A runtime of one empty file, which answers the first queue whenever its client waits.
struct Scripted {
    client: Region,
    runtime: Region,
    responder: RefCell<Responder>,
    round_trips: Cell<u32>,
    alive: Cell<bool>,
}

impl Scripted {
    fn answer(&self, command: Command) -> u64 {
        let Command::Call { body } = command else { return 0 };
        let mut window = self.runtime.window(0).unwrap();
        let len = match decode_body(&window[body.range()]).unwrap() {
            Call::Lease { .. } => {
                self.runtime.control().board.grant(LEASE);
                encode_body(&Some(Grant { lease: LEASE, len: 0 }), &mut window)
            }
            Call::Open { how: Open { read: readable, write: writable, .. }, .. } => {
                let descriptor = Descriptor(1);
                let opened =
                    Opened { descriptor, ino: Ino(2), kind: Kind::File, readable, writable };
                encode_body(&opened, &mut window)
            }
            call => panic!("the script has no answer to {call:?}"),
        };
        len.unwrap() as u64
    }
}

impl Transport for Scripted {
    type Window = Window;
    type Log = RegionLog;
    type SpinHistory = ();

    fn control(&self) -> &Control {
        self.client.control()
    }
    fn window(&self, queue: usize) -> Window {
        self.client.window(queue).unwrap()
    }
    fn is_forked(&self) -> bool {
        false
    }
    fn is_alive(&self) -> bool {
        self.alive.get()
    }
    fn has_hung_up(&self) -> bool {
        false
    }
    fn hang_up(&self) {}
    fn wake(&self) -> bool {
        true
    }
    fn monotonic_time(&self) -> Duration {
        Duration::ZERO
    }
    fn boot_time(&self) -> Duration {
        Duration::ZERO
    }
    fn wait_on(&self, _: &AtomicU32, _: u32) {
        panic!("every command is answered at once")
    }
    fn sleep(&self, _: Duration) {}
    fn yield_now(&self) {}

    fn spin<R>(&self, (): &mut (), mut poll: impl FnMut() -> Option<R>) -> Option<R> {
        let queue = &self.runtime.control().queues[0];
        let mut responder = self.responder.borrow_mut();
        let (command, _) = responder.take(queue).unwrap()?;
        responder.complete(queue, Completion(Ok(self.answer(command))), |_| ());
        self.round_trips.set(self.round_trips.get() + 1);
        poll()
    }
}

/// A file that holds "leased" under an exclusive lease, which its second write got.
fn leased_file() -> Handle<Scripted> {
    let offer = Offer::new().unwrap();
    let client = Region::map(offer.memfd()).unwrap();
    let log = client.log().unwrap();
    let transport = Scripted {
        client,
        runtime: offer.seal().unwrap(),
        responder: RefCell::default(),
        round_trips: Cell::new(0),
        alive: Cell::new(true),
    };
    #[expect(clippy::arc_with_non_send_sync, reason = "a scripted client has one thread")]
    let connection = Arc::new(Connection::new(transport, log, false, 0));
    let how = Open { read: true, write: true, ..Open::default() };
    let file = Handle::open(&connection, b"/file", how).unwrap();
    file.write_all_at(b"remote", 0).unwrap();
    file.write_all_at(b"leased", 0).unwrap();
    file
}

#[test]
fn a_lease_saves_every_round_trip_until_it_is_revoked() {
    let file = leased_file();
    let runtime = file.connection().peer().transport();
    assert_eq!(runtime.round_trips.take(), 3, "the open, the first write and the lease");
    let mut bytes = [0; 16];
    file.write_all_at(b"!!", 5).unwrap();
    assert_eq!(file.read_at(&mut bytes, 0).unwrap(), 7);
    assert_eq!((&bytes[..7], runtime.round_trips.take()), (&b"lease!!"[..], 0));

    runtime.control().board.revoke(LEASE.slot);
    assert_eq!(file.read_at(&mut bytes, 0).unwrap(), 0);
    assert_eq!(runtime.round_trips.take(), 1);
}

#[test]
fn a_lease_ends_with_its_runtime() {
    let file = leased_file();
    file.connection().peer().transport().alive.set(false);
    assert_eq!(file.read_at(&mut [0], 0).unwrap_err().kind(), ErrorKind::NotConnected);
    assert_eq!(file.write_at(b"lost", 0).unwrap_err().kind(), ErrorKind::NotConnected);
}
