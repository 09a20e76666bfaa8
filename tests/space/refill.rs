//! A full device gives ENOSPC, deleting always works, and the space comes back.

use format::{BLOCK, BLOCK_BYTES, Pointer};
use runtime::{Errno, MAX_IO};

use crate::rig::{GIB, MIB, ROOT, Rig, Setup};
use crate::stamped::{paint, read};

/// What `status` may still show of the metadata region at ENOSPC: the worst case of one change.
const METADATA_LEFT: u64 = 64 * BLOCK_BYTES;

/// Files named by their numbers, with their lengths.
#[derive(Default)]
struct Files {
    held: Vec<(u64, u64)>,
    next: u64,
}

/// After so many numbers, the same names come again.
const NAMES: u64 = 1 << 24;

/// Scatters neighbours over the directory, as real names are.
fn path(number: u64) -> String {
    format!("/{:08x}", ((number % NAMES) as u32).wrapping_mul(2_654_435_761))
}

impl Files {
    /// Adds files of `len` bytes until not even one block more fits.
    async fn fill(&mut self, rig: &Rig, len: u64) {
        let (mut data, mut step) = (vec![0; MAX_IO], MAX_IO as u64);
        loop {
            let file = match rig.open(&path(self.next)).await {
                Ok(file) => file,
                Err(errno) => return assert_eq!(errno, Errno::NOSPC),
            };
            self.held.push((self.next, 0));
            self.next += 1;
            let (number, done) = self.held.last_mut().unwrap();
            while *done < len {
                let data = &mut data[..step.min(len - *done) as usize];
                paint_from(data, *number, *done);
                match file.write(None, data).await {
                    Ok(end) => *done = end,
                    Err(Errno::NOSPC) if data.len() > BLOCK => step = BLOCK_BYTES,
                    Err(errno) => return assert_eq!(errno, Errno::NOSPC),
                }
            }
        }
    }

    fn bytes(&self) -> u64 {
        self.held.iter().map(|(_, len)| len).sum()
    }

    async fn verify(&self, rig: &Rig) {
        let (mut expected, mut stored) = (vec![0; MAX_IO], 0);
        for &(number, len) in &self.held {
            let file = rig.open(&path(number)).await.unwrap();
            for offset in (0..len).step_by(MAX_IO) {
                let expected = &mut expected[..MAX_IO.min((len - offset) as usize)];
                paint_from(expected, number, offset);
                assert!(read(&file, offset, expected.len()).await[..] == *expected);
            }
            let tail = len % BLOCK_BYTES;
            stored += len - tail + Pointer::footprint_of(tail as usize);
        }
        assert_eq!(rig.space().total_bytes - rig.space().free_bytes, stored);
    }

    /// Deletes all but those that `keep` picks.
    async fn delete(&mut self, rig: &Rig, mut keep: impl FnMut() -> bool) {
        for (number, _) in self.held.extract_if(.., |_| !keep()) {
            rig.fs.unlink(&ROOT, path(number).as_bytes()).await.unwrap();
        }
        if self.held.is_empty() {
            self.next = self.next.next_multiple_of(NAMES);
        }
    }
}

fn paint_from(bytes: &mut [u8], number: u64, offset: u64) {
    for (block, bytes) in (offset / BLOCK_BYTES..).zip(bytes.chunks_mut(BLOCK)) {
        paint(bytes, number << 24 | block);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Limit {
    Data,
    Metadata,
}

/// Fills, deletes and fills again. With `survivors`, a tenth of the files stays each time, so the
/// space comes back only by collection. Gives the least that fitted, in bytes.
fn twenty_fills(setup: Setup, len: u64, limit: Limit, survivors: bool) -> u64 {
    setup.run(async |rig| {
        let (mut files, mut random) = (Files::default(), fastrand::Rng::with_seed(len));
        let (empty, mut fitted, mut moved) = (rig.space(), Vec::new(), 0);
        for round in 0..20 {
            files.fill(rig, len).await;
            let space = rig.space();
            match limit {
                Limit::Data => assert!(space.free_bytes < BLOCK_BYTES, "{space:?}"),
                Limit::Metadata => assert!(space.metadata_free_bytes < METADATA_LEFT, "{space:?}"),
            }
            fitted.push(files.bytes());
            if round % 5 == 4 {
                files.verify(rig).await;
                moved += rig.fs.status().gc.moved_blocks;
                assert_eq!(rig.restart().await.files, files.held.len() as u64);
            }
            files.delete(rig, || survivors && round < 19 && random.u32(..10) == 0).await;
        }
        rig.fs.checkpoint().await.unwrap();
        assert_eq!(rig.space(), empty);
        assert!(moved > 0 || !survivors, "nothing was collected");

        let (least, most) = (*fitted.iter().min().unwrap(), *fitted.iter().max().unwrap());
        println!(
            "files of {len} bytes, survivors {survivors}: from {least} to {most} bytes fitted"
        );
        // How full the pages of a tree are depends on the order in which it has grown.
        let tolerance = match limit {
            Limit::Data => 0,
            Limit::Metadata if survivors => most / 10,
            Limit::Metadata => most / 20,
        };
        assert!(most - least <= tolerance, "{fitted:?}");
        least
    })
}

#[test]
fn large_files() {
    for (len, survivors) in [(5 * MIB, false), (MIB / 4, true)] {
        twenty_fills(Setup::of(64 * MIB), len, Limit::Data, survivors);
    }
}

#[test]
fn packed_files_that_fill_the_main_area() {
    for survivors in [false, true] {
        let mut setup = Setup::of(32 * MIB);
        setup.sizes.metadata = Some(8 * MIB);
        twenty_fills(setup, 2048, Limit::Data, survivors);
    }
}

#[test]
fn tiny_files_that_fill_the_metadata_region() {
    twenty_fills(Setup::of(32 * MIB), 50, Limit::Metadata, false);
}

#[test]
fn tiny_files_of_which_some_stay() {
    twenty_fills(Setup::of(32 * MIB), 50, Limit::Metadata, true);
}

/// Each dead piece leaves an entry in the reverse index, long before the main area runs short.
#[test]
fn overwriting_tiny_files_does_not_fill_the_metadata_region() {
    Setup::of(32 * MIB).run(async |rig| {
        let mut files = Files::default();
        files.fill(rig, 50).await;
        let mut random = fastrand::Rng::with_seed(1);
        files.delete(rig, || random.u32(..100) < 85).await;
        let mut data = [0; 50];
        // The files drop out one by one, so every segment keeps a live piece.
        for round in 0..20 {
            for &(number, _) in files.held.iter().skip(round) {
                paint_from(&mut data, number, 0);
                rig.open(&path(number)).await.unwrap().write(Some(0), &data).await.unwrap();
            }
            rig.fs.checkpoint().await.unwrap();
        }
        files.verify(rig).await;
        assert!(rig.fs.status().gc.segments > 0);
    });
}

#[test]
fn shortening_files_cannot_use_up_the_metadata_that_deleting_needs() {
    Setup::of(32 * MIB).run(async |rig| {
        let mut files = Files::default();
        files.fill(rig, 3 * Pointer::GRAIN).await;
        for &(number, _) in &files.held {
            let shortened = rig.open(&path(number)).await.unwrap().set_len(191).await;
            assert!(matches!(shortened, Ok(()) | Err(Errno::NOSPC)));
            rig.fs.checkpoint().await.unwrap();
        }
        rig.open(&path(0)).await.unwrap().set_len(0).await.unwrap();
        files.delete(rig, || false).await;
    });
}

#[test]
fn a_file_deleted_while_open_keeps_its_space_until_it_is_closed() {
    Setup::of(32 * MIB).run(async |rig| {
        let mut files = Files::default();
        files.fill(rig, GIB).await;
        let (open, fitted) = (rig.open(&path(0)).await.unwrap(), files.bytes());
        files.delete(rig, || false).await;
        files.fill(rig, GIB).await;
        assert_eq!((files.bytes(), rig.space().free_bytes), (0, 0));
        drop(open);
        files.fill(rig, GIB).await;
        assert_eq!(files.bytes(), fitted);
    });
}

#[test]
#[ignore = "full size"]
fn full_size() {
    let fitted = twenty_fills(Setup::of(8 * GIB), 5 * MIB, Limit::Data, true);
    assert!(fitted * 100 >= 85 * 8 * GIB);
    twenty_fills(Setup::of(256 * MIB), 50, Limit::Metadata, false);
}
