//! The drive takes nothing that comes over the link on trust.

use bdev::{Bdev, Vendor};
use bdev_csd::Gate;
use format::Owner;
use protocol::command::{self, FETCH, LAST, SEND};
use protocol::link::{self, Hello, Objection};

use crate::wire::{DEVICE, simulate};

const SESSION: u64 = 77;
const HELLO: Hello =
    Hello { version: link::VERSION, owner: Owner { seat: 1, run: 1 }, attempt: 2, resume: false };

async fn send(gate: &Gate, opcode: u8, dwords: [u32; 2], bytes: &[u8]) -> Result<u32, Objection> {
    let mut data = bdev::allocate(bytes.len()).unwrap();
    data.copy_from_slice(bytes);
    let command = Vendor { opcode, cdw12: dwords[0], cdw13: dwords[1], session: SESSION };
    Objection::check(gate.vendor(command, data).await.unwrap().0)
}

#[test]
fn nothing_changes_the_media_without_a_session() {
    simulate(1, async |site| {
        let gate = site.gate().unwrap();
        for opcode in (0x80..=0xff).filter(|&opcode| opcode != link::HELLO) {
            assert_eq!(send(&gate, opcode, [0, 0], &[1; 4096]).await, Err(Objection::Stale));
        }
        assert!(gate.write(0, &[bdev::allocate(4096).unwrap().freeze()]).await.is_err());
        assert!(gate.unmap(0, 4096).await.is_err());
        let hello = async |hello| send(&gate, link::HELLO, [0, 0], &command::encode(&hello)).await;
        assert_eq!(hello(Hello { version: 0, ..HELLO }).await, Err(Objection::Version));
        assert_eq!(hello(Hello { resume: true, ..HELLO }).await, Err(Objection::Fenced));
        assert_eq!(
            hello(Hello { owner: Owner::default(), ..HELLO }).await,
            Err(Objection::Invalid)
        );
        assert_eq!(gate.report().bytes_written, 0);

        assert_eq!(hello(HELLO).await, Ok(0));
        assert_eq!(hello(Hello { attempt: 1, ..HELLO }).await, Err(Objection::Stale));
        assert_eq!(send(&gate, link::GOODBYE, [0, 0], &[]).await, Ok(0));
        assert_eq!(send(&gate, link::FLUSH, [0, 0], &[]).await, Err(Objection::Stale));
    });
}

#[test]
fn commands_out_of_bounds_are_refused() {
    simulate(2, async |site| {
        let gate = site.gate().unwrap();
        send(&gate, link::HELLO, [0, 0], &command::encode(&HELLO)).await.unwrap();
        let (before, end, far) = (gate.report(), link::address(DEVICE), [u32::MAX; 2]);
        let cases: [(u8, [u32; 2], &[u8]); 12] = [
            (link::WRITE, end, &[0; 4096]),
            (link::WRITE, far, &[0; 4096]),
            (link::WRITE, [9, 0], &[0; 512]),
            (link::WRITE, [9, 0], &[]),
            (link::READ, end, &[0; 4096]),
            (link::UNMAP, [9, 0], &[0xff; 8]),
            (link::UNMAP, [9, 0], &(u64::MAX - 4095).to_le_bytes()),
            (link::UNMAP, [9, 0], &[0; 4]),
            (link::REPORT, [0, 0], &[]),
            (link::HELLO, [0, 0], &[link::VERSION as u8]),
            (SEND, [0, u32::MAX], &[0; 4]),
            (0xc1, [0, 0], &[0; 4]),
        ];
        for (opcode, dwords, data) in cases {
            assert_eq!(
                send(&gate, opcode, dwords, data).await,
                Err(Objection::Invalid),
                "{opcode:x}"
            );
        }
        assert_eq!(send(&gate, FETCH, [5, 0], &[0; 4]).await, Err(Objection::Forgotten));
        assert_eq!(send(&gate, SEND, [5, 8 | LAST], &[0; 4]).await, Err(Objection::Forgotten));
        assert_eq!(gate.report().commands, before.commands);
        assert_eq!(gate.admissions().invalid_commands, cases.len() as u64);
    });
}
