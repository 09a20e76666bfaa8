//! Making holes, filling them and finding them, and the space that this takes.

use std::io::Seek;
use std::os::unix::fs::FileExt;

use testkit::files::{contents, leased, pattern};
use testkit::in_process::InProcess;

use crate::locks::open;

testkit::tests![holes_follow_a_model, the_free_space_follows_the_files];

fn holes_follow_a_model() {
    for runtime in InProcess::of_every_kind() {
        let (client, mut rng) = (runtime.connect(), fastrand::Rng::with_seed(3));
        let mut file = leased(&client, "/file");
        file.set_len(0).unwrap();
        let (mut bytes, mut stored) = (Vec::<u8>::new(), [false; 256]);
        for round in 0..150 {
            let (start, longest) = (rng.usize(..600_000), [100, 9000, 300_000][round % 3]);
            let (at, end) = (start as u64, start + rng.usize(1..longest));
            let kind = rng.u8(..4);
            if kind < 2 {
                bytes.resize(bytes.len().max(end), 0);
                stored[start / 4096..end.div_ceil(4096)].fill(true);
            }
            match kind {
                0 => file.allocate(at, (end - start) as u64).unwrap(),
                1 => {
                    bytes[start..end].copy_from_slice(&pattern(at, end - start));
                    file.write_all_at(&bytes[start..end], at).unwrap();
                }
                _ => {
                    file.punch_hole(at, (end - start) as u64).unwrap();
                    bytes.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
                    stored
                        .iter_mut()
                        .take(end / 4096)
                        .skip(start.div_ceil(4096))
                        .for_each(|it| *it = false);
                }
            }
            if round % 16 == 0 {
                client.checkpoint().unwrap();
            }
            assert!(contents(&file) == bytes, "round {round}");
            // A block whose stored bytes were all punched may be a hole too.
            let (mut at, len) = (0, bytes.len());
            while let Ok(data) = file.seek_data(at as u64) {
                assert!(bytes[at..data as usize].iter().all(|&byte| byte == 0));
                at = file.seek_hole(data).unwrap() as usize;
                assert!(stored[data as usize / 4096..at.div_ceil(4096)].iter().all(|&it| it));
                assert_eq!(file.stream_position().unwrap(), at as u64);
            }
            assert!(bytes[at..len].iter().all(|&byte| byte == 0));
        }
    }
}

fn the_free_space_follows_the_files() {
    let runtime = InProcess::start();
    let client = runtime.connect();
    let before = client.statfs().unwrap();
    open(&client).allocate(0, 1 << 20).unwrap();
    assert_eq!(client.statfs().unwrap().free_bytes, before.free_bytes - (1 << 20));
    assert!(before.free_bytes == before.total_bytes && before.free_files < before.total_files);
}
