//! What another node sends.
#![no_main]

use protocol::cluster::{Change, Frame, Hello};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(hello) = Hello::decode(bytes) {
        assert!(hello.version != protocol::cluster::VERSION || hello.name.len() < Hello::LEN);
    }
    if let Ok(changes) = Change::decode_all(bytes) {
        let mut again = Vec::new();
        for (change, data) in &changes {
            change.encode(&mut again);
            again.extend(*data);
        }
        assert_eq!(Change::decode_all(&again), Ok(changes));
    }
    let head = [bytes.len() as u32, format::checksum(bytes)].map(u32::to_le_bytes);
    if let Ok(Some((frame, _))) = Frame::decode(&[head.as_flattened(), bytes].concat()) {
        let mut again = Vec::new();
        Frame::encode(&mut again, frame.epoch, &frame.message, &frame.payload);
        assert_eq!(Frame::decode(&again), Ok(Some((frame, again.len()))));
    }
});
