//! What `gc` compares, and where.

use crate::settings::{MIB, Sweep};

/// A way to run the file system.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct System {
    pub host_gc: bool,
    pub separate_ftl: bool,
    pub single_head: bool,
}

impl System {
    pub const CSGC: System = System { host_gc: false, separate_ftl: true, single_head: false };
    /// What stands in for the paper's F2FS.
    pub const BASELINE: System = System { host_gc: true, separate_ftl: false, ..System::CSGC };
}

/// A state of the device and a load on it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    /// The share of the capacity that is filled.
    pub percent_full: u64,
    pub skew: f64,
    pub section_bytes: u64,
}

impl Point {
    /// How many times the capacity is written. The paper writes 80 GB to 59.5 GB. The write cache
    /// absorbs much of a skewed load, so it takes more for the device to see at least as much.
    pub fn capacities(self) -> f64 {
        match self.skew {
            ..0.6 => 1.35,
            ..1.0 => 2.0,
            _ => 6.0,
        }
    }
}

impl Sweep {
    pub(super) const ALL: [Sweep; 4] =
        [Sweep::Design, Sweep::Utilisation, Sweep::Section, Sweep::Skew];

    /// The points, each with its systems. The first of those is always [`System::CSGC`].
    pub(super) fn points(self, section_bytes: u64) -> Vec<(Point, Vec<System>)> {
        let centre = Point { percent_full: 85, skew: 0.0, section_bytes };
        let pair = vec![System::CSGC, System::BASELINE];
        let and = |more: &[System]| [&pair, more].concat();
        match self {
            Sweep::Design => {
                let host = System { host_gc: true, ..System::CSGC };
                vec![(centre, and(&[host, System { separate_ftl: false, ..System::CSGC }]))]
            }
            Sweep::Utilisation => [60, 85, 95]
                .map(|percent_full| (Point { percent_full, ..centre }, pair.clone()))
                .into(),
            Sweep::Section => [2, 8]
                .into_iter()
                .map(|mib| mib * MIB)
                .filter(|&bytes| bytes < section_bytes)
                .chain([section_bytes])
                .map(|section_bytes| (Point { section_bytes, ..centre }, pair.clone()))
                .collect(),
            Sweep::Skew => vec![
                (centre, pair.clone()),
                (Point { skew: 0.3, ..centre }, pair.clone()),
                (Point { skew: 0.7, ..centre }, pair.clone()),
                (
                    Point { skew: 1.1, ..centre },
                    and(&[System { single_head: true, ..System::CSGC }]),
                ),
            ],
        }
    }
}
