//! What the design saves at 85% full, in counts that do not depend on the machine.

use std::time::Duration;

use bdev_csd::Ftl;
use protocol::status::{Flash, Gc};

use crate::rig::{MIB, Setup};
use crate::stamped::{Load, Stamped};

fn overwritten(setup: Setup, skew: f64, capacities: u64) -> (Gc, Option<Flash>) {
    setup.run(async |rig| {
        let mut file = Stamped::fill(rig, "/file", 85).await;
        let load = Load { skew, write_blocks: 16, sync_one_in: u32::MAX };
        file.overwrite(rig, load, capacities).await;
        file.verify(rig).await;
        (rig.fs.status().gc, rig.flash.as_ref().map(|flash| flash.status()))
    })
}

#[test]
fn migration_in_the_drive_needs_under_a_fiftieth_of_the_link() {
    let [drive, host] = [false, true].map(|host_gc| {
        let mut setup = Setup::of(64 * MIB);
        setup.config.host_gc = host_gc;
        overwritten(setup, 0.0, 3).0
    });
    assert!(
        drive.moved_blocks > 0 && drive.link_bytes * 50 <= host.link_bytes,
        "{drive:?} {host:?}"
    );
}

#[test]
fn the_separate_ftl_programs_each_page_of_the_main_area_once() {
    for section in [2 * MIB, 8 * MIB] {
        let mut setup = Setup { ftl: Some(Ftl::Separate), ..Setup::of(128 * MIB) };
        setup.sizes.section = Some(section);
        let (gc, flash) = overwritten(setup, 0.0, 3);
        let main = flash.unwrap().main;
        assert!(gc.moved_blocks > 0 && main.erases > 0);
        assert_eq!(main.programs, main.written_pages);
    }
}

#[test]
fn separate_heads_move_far_less_under_skew() {
    let [separate, single] = [true, false].map(|separate_heat| {
        let mut setup = Setup::of(256 * MIB);
        (setup.sizes.section, setup.config.dirty_bytes) = (Some(4 * MIB), 4 << 20);
        setup.config.separate_heat = separate_heat;
        overwritten(setup, 1.1, 6).0.moved_blocks
    });
    assert!(separate > 0 && separate * 10 <= single * 7, "{separate} against {single}");
}

#[test]
fn an_idle_file_system_collects_ahead_and_then_rests() {
    Setup::of(128 * MIB).run(async |rig| {
        let mut file = Stamped::fill(rig, "/file", 60).await;
        file.overwrite(rig, Load { skew: 0.0, write_blocks: 16, sync_one_in: 100 }, 2).await;
        rig.fs.checkpoint().await.unwrap();
        let mut moved = vec![rig.fs.status().gc.moved_blocks];
        for _ in 0..2 {
            rig.reactor.sleep(Duration::from_secs(60)).await;
            moved.push(rig.fs.status().gc.moved_blocks);
        }
        assert!(moved[0] < moved[1] && moved[1] == moved[2], "{moved:?}");
        file.verify(rig).await;
    });
}
