//! Clients that break the protocol, written without libfs.
#![allow(unsafe_code)]

use std::io::{Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use format::{Open, SetAttrs, Time};
use pmem::{Region, handover};
use protocol::queue::{
    Call, Command, Completion, Descriptor, Message, Queue, Span, Submitter, encode_body,
    window_offset,
};
use runtime::Errno;
use testkit::files::pattern;
use testkit::in_process::{InProcess, eventually, status};

testkit::tests![
    a_client_that_scribbles_is_dropped_and_others_go_on,
    a_call_that_does_not_decode_drops_the_client,
    well_formed_nonsense_gets_an_errno,
    a_new_region_holds_nothing_of_an_earlier_client,
    a_stalled_or_foreign_handshake_holds_up_nobody,
];

struct Raw {
    socket: UnixStream,
    region: Region,
    eventfd: OwnedFd,
    submitter: Submitter,
}

impl Raw {
    fn connect(runtime: &InProcess) -> Raw {
        let socket = UnixStream::connect(&runtime.socket).unwrap();
        let [memfd, eventfd] = handover::receive(&socket).unwrap().1.try_into().unwrap();
        let region = Region::map(memfd.as_fd()).unwrap();
        handover::send(&socket, Message::Mapped, &[]).unwrap();
        assert_eq!(handover::receive(&socket).unwrap().0, Message::Ready);
        Raw { socket, region, eventfd, submitter: Submitter::new(0) }
    }

    fn ring(&self) {
        rustix::io::write(&self.eventfd, &1u64.to_ne_bytes()).unwrap();
    }

    fn run(&mut self, command: Command) -> Result<u64, Errno> {
        let (control, mut completion) = (self.region.control(), None);
        let _ = self.submitter.post(&control.queues[0], &control.doorbell, command, Duration::ZERO);
        self.ring();
        eventually(|| {
            completion = self.submitter.reap(&control.queues[0]).unwrap();
            completion.is_some()
        });
        let Completion(outcome) = completion.unwrap();
        outcome.map_err(|errno| Errno::from_raw_os_error(errno.get().into()))
    }

    fn call(&mut self, call: Call<'_>) -> Result<u64, Errno> {
        let len = encode_body(&call, &mut self.region.window(0).unwrap()).unwrap();
        self.run(Command::Call { body: Span::front(len) })
    }

    /// Overwrites the control area from `start` on.
    fn scribble(&self, start: usize, seed: u64) {
        let base = std::ptr::with_exposed_provenance_mut::<u8>(self.region.address());
        for (at, byte) in pattern(seed, window_offset(0)).into_iter().enumerate().skip(start) {
            // SAFETY: the byte is in the mapping, which only this thread uses.
            unsafe { base.add(at).write_volatile(byte) };
        }
    }
}

fn assert_dropped(mut socket: &UnixStream) {
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket.read_to_end(&mut Vec::new()).unwrap();
}

fn a_client_that_scribbles_is_dropped_and_others_go_on() {
    let runtime = InProcess::start();
    let bystander = runtime.connect();
    for seed in 0..20 {
        bystander.write("file", pattern(seed, 9000)).unwrap();
        let mut raw = Raw::connect(&runtime);
        raw.call(Call::Open { path: b"file", how: Open { read: true, ..Open::default() } })
            .unwrap();
        // Every other time the doorbell is spared, so that it is the queue that gets noticed.
        raw.scribble(seed as usize % 2 * 256, seed);
        // Posting on a parked queue of its own makes the client summon the runtime to queue 0.
        let (decoy, command) = (Queue::<_, 1>::default(), Command::Sync { file: Descriptor(0) });
        let _ =
            Submitter::new(0).post(&decoy, &raw.region.control().doorbell, command, Duration::ZERO);
        raw.ring();
        assert_dropped(&raw.socket);
        assert!(bystander.read("file").unwrap() == pattern(seed, 9000));
        assert_eq!(status(&bystander).0, 1);
    }
}

fn a_call_that_does_not_decode_drops_the_client() {
    let runtime = InProcess::start();
    let mut raw = Raw::connect(&runtime);
    raw.region.window(0).unwrap().fill(0x7f);
    assert_eq!(raw.run(Command::Call { body: Span::front(100) }), Err(Errno::PROTO));
    assert_dropped(&raw.socket);
}

fn well_formed_nonsense_gets_an_errno() {
    let runtime = InProcess::start();
    let (other, mut raw) = (runtime.connect(), Raw::connect(&runtime));
    let _theirs = other.create("theirs").unwrap();
    for file in [Descriptor(0), Descriptor(u32::MAX)] {
        assert_eq!(raw.run(Command::Sync { file }), Err(Errno::BADF));
        assert_eq!(raw.call(Call::Close { file }), Err(Errno::BADF));
    }
    assert_eq!(raw.call(Call::Mkdir { path: b"a\0b", mode: 0 }), Err(Errno::INVAL));
    assert_eq!(raw.call(Call::Mkdir { path: &[b'/'; 5000], mode: 0 }), Err(Errno::NAMETOOLONG));

    let how = Open { read: true, write: true, create: true, mode: 0o600, ..Open::default() };
    raw.call(Call::Open { path: b"mine", how }).unwrap();
    let (file, span) = (Descriptor(0), Span::new(1, 9000).unwrap());
    assert!(raw.run(Command::Write { file, offset: Some(u64::MAX), data: span }).is_err());
    assert!(raw.call(Call::SetLen { file, len: u64::MAX }).is_err());
    assert!(matches!(
        raw.run(Command::Read { file, offset: u64::MAX, into: span }),
        Ok(0) | Err(_)
    ));
    let attrs = SetAttrs { mtime: Some(Time { secs: 0, nanos: u32::MAX }), ..SetAttrs::default() };
    assert_eq!(raw.call(Call::FileSetAttrs { file, attrs }), Err(Errno::INVAL));

    // A span need not be aligned, even where the data comes from the device.
    other.write("mine", pattern(1, 20_000)).and(other.checkpoint()).unwrap();
    assert_eq!(raw.run(Command::Read { file, offset: 0, into: span }), Ok(9000));
    assert!(raw.region.window(0).unwrap()[span.range()] == pattern(1, 20_000)[..9000]);
}

fn a_new_region_holds_nothing_of_an_earlier_client() {
    let runtime = InProcess::start();
    runtime.connect().write("secret", pattern(1, 1 << 20)).unwrap();
    let raw = Raw::connect(&runtime);
    let blank = |queue| raw.region.window(queue).unwrap().iter().all(|&byte| byte == 0);
    assert!((0..protocol::queue::QUEUES).all(blank));
}

fn a_stalled_or_foreign_handshake_holds_up_nobody() {
    let runtime = InProcess::start();
    let [_stalled, mut foreign] = [(); 2].map(|()| UnixStream::connect(&runtime.socket).unwrap());
    foreign.write_all(b"hello\n").unwrap();
    assert_dropped(&foreign);
    assert_eq!(status(&runtime.connect()).0, 1);
}
