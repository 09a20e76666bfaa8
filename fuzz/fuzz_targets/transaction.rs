//! A transaction's header and commit. The header's checksum is mended to match.
#![no_main]

use format::checksum;
use format::transaction::{COMMIT_LEN, HEADER_LEN, Header};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Header::decode(input);
    let mut bytes = input.to_vec();
    bytes.resize(bytes.len().max(HEADER_LEN), 0);
    let crc = checksum(&bytes[..HEADER_LEN - 4]);
    bytes[HEADER_LEN - 4..HEADER_LEN].copy_from_slice(&crc.to_le_bytes());

    let Ok(header) = Header::decode(&bytes) else { return };
    assert!(header.others_before() <= header.seq.0);
    let _ = header.records(&bytes);
    let records = HEADER_LEN..HEADER_LEN + header.records_len as usize;
    if records.end + COMMIT_LEN <= bytes.len() {
        header.seal(&mut bytes);
        assert_eq!(Header::decode(&bytes), Ok(header));
        assert_eq!(header.records(&bytes), Ok(&bytes[records]));
    }
});
