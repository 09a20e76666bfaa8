//! A page of the metadata tree.
#![no_main]

use format::BLOCK;
use format::page::{self, Page, PageRef};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _ = Page::decode(input);
    let mut block = input.to_vec();
    block.resize(BLOCK, 0);
    let Ok(page) = Page::decode(block) else { return };
    let entries: Vec<_> = page.entries().collect();
    for (index, (key, value)) in entries.iter().enumerate() {
        assert_eq!(page.search(key), Ok(index));
        assert!(page.level() == 0 || PageRef::from_value(value).to_bytes() == **value);
    }
    let mut again = vec![0; BLOCK];
    page::encode(&mut again, page.level(), entries.iter().copied());
    assert!(Page::decode(again).unwrap().entries().eq(entries));
});
