//! The records of a transaction, each of which has exactly one encoding.
#![no_main]

use format::record::{self, Record};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut again = Vec::new();
    for record in record::decode(input).flatten() {
        record.encode(&mut again);
        if let Record::Blocks(.., pointers) = record {
            assert!(pointers.iter().all(|pointer| (1..=2).contains(&pointer.extent().blocks)));
        }
    }
    assert!(input.starts_with(&again));
});
