//! What a stray pointer does to the memory that a client shares with the runtime.
#![allow(unsafe_code)]

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, ptr, thread};

use protocol::queue::{Control, LOG, REGION_BYTES, window_offset};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Scribble {
    /// Every byte of the region and of a persistent log.
    Everything,
    /// Only the write log, wherever it is.
    Log,
    /// A byte here and there, for ever. Most land among the queues and the board.
    Sparsely,
}

/// The addresses and the file of each mapping that a process has from csdfs: its regions, and its
/// persistent logs.
pub fn mappings(process: &str) -> [Vec<(Range<usize>, PathBuf)>; 2] {
    let maps = fs::read_to_string(format!("/proc/{process}/maps")).unwrap();
    let parse = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let (start, end) = fields[0].split_once('-').unwrap();
        let [start, end] = [start, end].map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (start..end, PathBuf::from(fields[5]))
    };
    let named = |part| maps.lines().filter(|line| line.contains(part)).map(parse).collect();
    [named("/memfd:csdfs-client"), named(".log")]
}

impl Scribble {
    pub(super) fn apply(self) {
        let [region, log] = mappings("self").map(|mut found| found.pop().map(|(range, _)| range));
        let region = region.unwrap();
        assert_eq!(region.len(), REGION_BYTES);
        let log = log.unwrap_or(region.start + window_offset(LOG)..region.end);
        let control = region.start..region.start + size_of::<Control>();
        match self {
            Scribble::Everything => region.chain(log).for_each(spoil),
            Scribble::Log => log.for_each(spoil),
            Scribble::Sparsely => drop(thread::spawn(move || {
                for count in 1u64.. {
                    spoil(fastrand::usize(control.clone()));
                    spoil(fastrand::usize(control.start..control.start + 2048));
                    spoil(fastrand::usize(control.end - 2048..control.end));
                    spoil(fastrand::usize(region.clone()));
                    spoil(fastrand::usize(log.clone()));
                    if count.is_multiple_of(16) {
                        thread::sleep(Duration::from_micros(100));
                    }
                }
            })),
        }
    }
}

fn spoil(address: usize) {
    // SAFETY: the address is in a shared mapping that lasts as long as this process. libfs may
    // misbehave afterwards, which is the point, and its test then only kills the process.
    unsafe { ptr::with_exposed_provenance_mut::<u8>(address).write_volatile(fastrand::u8(..)) };
}
