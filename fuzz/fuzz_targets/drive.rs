//! The drive's vendor commands, and the transactions that they replay.
//!
//! The input is a script. Each step starts from something valid, which it may then alter, since
//! bytes drawn from nothing would hardly ever get past the first check. The drive must answer every
//! command, and fsck must get through whatever the drive leaves.
#![no_main]

use std::rc::Rc;

use bdev::sim::{Disk, Sector, SimDevice};
use bdev::{Bdev, BufMut, Vendor};
use reactor::Reactor;
use bdev_csd::{Config, Drive, NewFs};
use protocol::command::{self, Convoy, FETCH, LAST, OnDamage, Piece, Reply, Request, SEND};
use protocol::query::{Access, Job, Names, Part, Patch, Report, Step, Task};
use format::record::{BlocksWriter, Record};
use format::transaction::{HEADER_LEN, Header, Place, Ring};
use format::{
    Attrs, BLOCK, Extent, FileBlock, Heat, Ino, Kind, Layout, Pointer, Segment, Seq, Size, Sizes,
    Target, checksum,
};
use libfuzzer_sys::arbitrary::{Result, Unstructured};

const DEVICE: u64 = 32 << 20;
const ID: u128 = 1;
const EPOCH: u64 = 1;

struct Host {
    reactor: Reactor,
    drive: Rc<Drive>,
    layout: Layout,
    calls: u32,
    /// What has been written to the staging ring, and how much of it was sent for a checkpoint.
    staged: Vec<Place>,
    sent: usize,
    surveyed: Vec<Piece>,
}

fn buffer(bytes: &[u8]) -> BufMut {
    let mut buffer = bdev::allocate(bytes.len()).unwrap();
    buffer.copy_from_slice(bytes);
    buffer
}

/// Replaces a few short ranges of `bytes`.
fn alter(bytes: &mut Vec<u8>, script: &mut Unstructured) -> Result<()> {
    for _ in 0..script.int_in_range(0..=3)? {
        let start = script.int_in_range(0..=bytes.len())?;
        let end = bytes.len().min(start + script.int_in_range(0..=12)?);
        let len = script.int_in_range(0..=12)?;
        bytes.splice(start..end, script.bytes(len)?.iter().copied());
    }
    Ok(())
}

impl Host {
    fn call(&mut self, request: &[u8], wait: bool) -> Option<BufMut> {
        self.calls += 1;
        let command = |opcode, cdw13| Vendor { opcode, cdw12: self.calls, cdw13, session: 0 };
        let sent = self.drive.vendor(command(SEND, LAST), buffer(request));
        let (len, _) = self.reactor.block_on(wait.then_some(sent)?).ok()?;
        let fetched = self.drive.vendor(command(FETCH, 0), bdev::allocate(len as usize).unwrap());
        Some(self.reactor.block_on(fetched).ok()?.1)
    }

    /// Writes a transaction of two blocks that gives a file a name and a piece.
    fn stage(&mut self, script: &mut Unstructured) -> Result<()> {
        let index = self.staged.len() as u64;
        let extent = Extent { start: self.layout.staging.start.plus(2 * index), blocks: 2 };
        let (ino, len) = (Ino(script.int_in_range(1..=5)?), script.int_in_range(1..=BLOCK)?);
        let kind = *script.choose(&Kind::ALL)?;
        let (atime, mtime, ctime) = Default::default();
        let (nlink, parent) = (script.int_in_range(0..=2)?, Ino(script.int_in_range(0..=5)?));
        let attrs = Attrs {
            kind,
            mode: 0,
            uid: 0,
            gid: 0,
            nlink,
            parent,
            device: 0,
            atime,
            mtime,
            ctime,
            stamp: 0,
        };
        let mut records = Vec::new();
        for record in [
            Record::Attrs(ino, attrs),
            Record::Size(ino, Size { len: len as u64, stored: Pointer::footprint_of(len) }),
            Record::Entry(Ino(parent.0.max(1)), &[b'a' + index as u8], Some(Target { ino, kind })),
            Record::Punch(ino, FileBlock(script.int_in_range(0..=99)?), FileBlock::END),
            Record::Delete(Ino(ino.0 + 1)),
        ] {
            if !script.arbitrary::<bool>()? {
                record.encode(&mut records);
            }
        }
        let piece = Pointer::new(extent.start.plus(1).offset(), len, checksum(&[0; BLOCK][..len]));
        let block = FileBlock(script.int_in_range(0..=99)?);
        BlocksWriter::default()
            .push(&mut records, ino, block, Heat::Warm)
            .fill(&mut records, piece);
        alter(&mut records, script)?;

        let header = Header {
            id: ID,
            epoch: EPOCH,
            ring: Ring::Staging,
            seq: Seq(index),
            index,
            durable: [index, 0],
            published: 0,
            records_len: records.len() as u32,
            blocks: 2,
        };
        let mut blocks = bdev::allocate(2 * BLOCK).unwrap();
        blocks[HEADER_LEN..][..records.len()].copy_from_slice(&records);
        header.seal(&mut blocks);
        self.reactor.block_on(self.drive.write(extent.start.offset(), &[blocks.freeze()])).unwrap();
        self.staged.push(Place { ring: Ring::Staging, extent, descriptor_blocks: 1 });
        Ok(())
    }

    fn query_step(&mut self, script: &mut Unstructured) -> Result<Step> {
        let (ino, from) =
            (Ino(script.int_in_range(1..=5)?), FileBlock(script.int_in_range(0..=1)?));
        let stored =
            self.surveyed.first().map_or(Patch::Bytes(vec![1]), |it| Patch::Stored(it.pointer));
        let (to, patches) = (FileBlock(*script.choose(&[1, 100])?), vec![(from, stored)]);
        let part = Part { ino, path: Vec::new(), len: 409_600, from, to, floor: to, patches };
        let tasks = [
            Task::Drain,
            Task::Walk(Names { dir: ino, ..Names::default() }),
            Task::Resume,
            Task::Files { horizon: [9, 9], parts: vec![part] },
            Task::Abandon,
            Task::Cancel,
        ];
        let grep = Job::Grep {
            pattern: br"\x00+$",
            literal: false,
            ignore_case: true,
            report: Report::Lines,
        };
        let job = script
            .choose(&[grep, Job::Sum { bits: 32 }, Job::Knn { vector: &[0; 20], k: 2 }])?
            .encode()
            .unwrap();
        let verdicts =
            [false, true].map(|dir| (Access { dir, mode: 0, uid: 0, gid: 0 }, true)).into();
        let (task, last) = (script.choose(&tasks)?.clone(), script.arbitrary()?);
        let (serial, number) = (script.int_in_range(1..=3)?, script.int_in_range(0..=3)?);
        Ok(Step { serial, number, job, verdicts, task, last, ..Step::default() })
    }

    fn step(&mut self, script: &mut Unstructured) -> Result<()> {
        let segment = Segment(script.int_in_range(0..=2)?);
        let grant = vec![self.layout.segment(Segment(script.int_in_range(0..=2)?))];
        let on_damage = if script.arbitrary()? { OnDamage::GiveUp } else { OnDamage::Postpone };
        let request = match script.int_in_range(0..=12)? {
            0 => return self.stage(script),
            1 => {
                let (opcode, cdw12, cdw13, data): (u8, u8, u32, &[u8]) = script.arbitrary()?;
                let command = Vendor { opcode, cdw12: cdw12.into(), cdw13, session: 0 };
                let _ = self.reactor.block_on(self.drive.vendor(command, buffer(data)));
                return Ok(());
            }
            2 => Request::Open,
            3 => Request::Scan { from: vec![0], to: vec![0xff; 2], limit: 9 },
            4 => {
                let batch = self.staged[self.sent..].to_vec();
                self.sent = self.staged.len();
                let (grant, coalesce) = ([vec![], grant, vec![]], script.arbitrary()?);
                Request::Checkpoint { batch, grant, coalesce, on_damage }
            }
            5 => Request::Begin { epoch: EPOCH, logs: 0, on_damage },
            6 => Request::Survey(segment),
            7 => {
                let convoys = vec![Convoy { pieces: self.surveyed.clone(), grant }];
                Request::Migrate { segment, convoys, copied: script.arbitrary()?, on_damage }
            }
            8 => Request::Remap(vec![segment], on_damage),
            9 => Request::Keep(Convoy { pieces: self.surveyed.clone(), grant }),
            _ => Request::Query(Box::new(self.query_step(script)?)),
        };
        let mut bytes = command::encode(&request);
        alter(&mut bytes, script)?;
        let reply = self.call(&bytes, !script.arbitrary::<bool>()?);
        if let (Request::Survey(_), Some(reply)) = (request, reply)
            && let Ok(Reply { result: Ok(pieces), .. }) = command::decode(&reply)
        {
            self.surveyed = pieces;
        }
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (reactor, layout) = (Reactor::simulated(), Layout::plan(DEVICE, Sizes::default()).unwrap());
    let (handle, blank) = (reactor.handle(), Disk::blank(DEVICE, Sector::Large));
    let device = Rc::new(SimDevice::new(handle.clone(), &blank, input.len() as u64 % 8));
    let new = NewFs { layout, id: ID, uid: 0, gid: 0 };
    reactor.block_on(bdev_csd::mkfs(&handle, device.clone(), new)).unwrap();
    let config = Config { cache_bytes: 16 << 10, ..Default::default() };
    let drive = Rc::new(Drive::new(handle, device.clone(), config).unwrap());
    let (calls, staged, sent, surveyed) = Default::default();
    let mut host = Host { reactor, drive, layout, calls, staged, sent, surveyed };
    for request in
        [Request::Open, Request::Begin { epoch: EPOCH, logs: 0, on_damage: OnDamage::Postpone }]
    {
        host.call(&command::encode(&request), true).unwrap();
    }

    let mut script = Unstructured::new(input);
    for _ in 0..24 {
        if script.is_empty() || host.step(&mut script).is_err() {
            break;
        }
    }
    let reactor = Reactor::simulated();
    let device = Rc::new(SimDevice::new(reactor.handle(), &device.disk(), 0));
    reactor.block_on(bdev_csd::fsck(&reactor.handle(), device)).unwrap();
});
