//! A device can run full for ever: ten capacities of overwrites lose no byte and meet no ENOSPC.

use bdev_csd::Ftl;

use crate::rig::{GIB, MIB, Setup};
use crate::stamped::{Load, Stamped};

const UNIFORM: Load = Load { skew: 0.0, write_blocks: 4, sync_one_in: 200 };
const ZIPF: Load = Load { skew: 1.1, write_blocks: 1, sync_one_in: 50 };

fn ten_capacities(setup: Setup, percent: u64, load: Load) {
    let name = format!("{} MiB, {percent}% full, {load:?}", setup.bytes / MIB);
    setup.run(async |rig| {
        let mut file = Stamped::fill(rig, "/file", percent).await;
        let (free, mut moved) = (rig.space().free_bytes, 0);
        for _ in 0..2 {
            file.overwrite(rig, load, 5).await;
            file.verify(rig).await;
            assert_eq!(rig.space().free_bytes, free, "{name}");
            moved += rig.fs.status().gc.moved_blocks;
            rig.restart().await;
        }
        file.verify(rig).await;
        assert!(moved > 0, "{name}: nothing was collected");
        println!("{name}: {moved} blocks moved");
    });
}

#[test]
fn uniform() {
    for percent in [60, 85, 95] {
        ten_capacities(Setup::of(64 * MIB), percent, UNIFORM);
    }
}

#[test]
fn zipfian() {
    for percent in [60, 85, 95] {
        ten_capacities(Setup::of(64 * MIB), percent, ZIPF);
    }
}

#[test]
fn the_smallest_device_wholly_full_with_the_default_caches() {
    for write_blocks in [1, 64] {
        let setup = Setup { config: Default::default(), ..Setup::of(32 * MIB) };
        ten_capacities(setup, 100, Load { write_blocks, sync_one_in: 1000, ..UNIFORM });
    }
}

#[test]
fn sections_of_several_segments_with_ordered_replay_and_frequent_fsync() {
    let mut setup = Setup::of(96 * MIB);
    (setup.sizes.section, setup.config.coalesce) = (Some(8 * MIB), false);
    ten_capacities(setup, 100, Load { sync_one_in: 4, ..UNIFORM });
}

#[test]
fn collected_by_the_host_at_a_single_head() {
    let mut setup = Setup::of(48 * MIB);
    (setup.config.host_gc, setup.config.separate_heat) = (true, false);
    ten_capacities(setup, 95, UNIFORM);
}

#[test]
fn on_both_translation_layers() {
    for ftl in [Ftl::Conventional, Ftl::Separate] {
        ten_capacities(Setup { ftl: Some(ftl), ..Setup::of(48 * MIB) }, 95, UNIFORM);
    }
}

#[test]
#[ignore = "full size"]
fn full_size() {
    let gib = std::env::var("CSDFS_TEST_GIB").map_or(1, |gib| gib.parse().unwrap());
    for percent in [60, 85, 95] {
        for load in [UNIFORM, ZIPF].map(|load| Load { write_blocks: 16, ..load }) {
            ten_capacities(Setup::of(gib * GIB), percent, load);
        }
    }
}
