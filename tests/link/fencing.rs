//! One runtime at a time has the drive, and one that was replaced never gets it back.

use std::time::Duration;

use bdev::Bdev;
use bdev_csd::Drive;
use protocol::link::{Objection, STALE_AFTER};
use runtime::remote::Phase;
use runtime::{Errno, FileSystem};

use crate::host::{Host, Setup};
use crate::wire::simulate;

const SETUPS: [Setup; 3] = [Setup::Coalesce, Setup::Vanilla, Setup::Shared];

#[test]
fn a_live_runtime_keeps_the_drive_even_across_its_restart() {
    for restart in [false, true] {
        simulate(1, async |site| {
            let first = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
            if restart {
                site.end_drive();
                site.start_drive();
            }
            let refusal = Host::start(&site, Setup::Coalesce, 2).await.err().unwrap();
            assert!(refusal.to_string().contains("in use"), "{refusal}");
            first.put("/a", b"still mine").await.unwrap();
            first.stop(&site).await;

            let began = site.reactor.now();
            Host::start(&site, Setup::Coalesce, 2).await.unwrap();
            assert!(site.reactor.now() - began < STALE_AFTER, "it waited for one that had left");
        });
    }
}

#[test]
fn a_replaced_runtime_changes_nothing() {
    for (setup, restart) in SETUPS.into_iter().flat_map(|setup| [(setup, false), (setup, true)]) {
        simulate(2, async |site| {
            site.cuts_power.set(false);
            let old = Host::start(&site, setup, 1).await.unwrap();
            old.put("/a", b"old").await.unwrap();
            let file = old.open("/a").await.unwrap();
            old.unplugged.set(true);
            let new = Host::start(&site, setup, 2).await.unwrap();
            new.put("/a", b"new").await.unwrap();
            if restart {
                // Only the media remembers now, and the old runtime is the first to ask.
                new.unplugged.set(true);
                site.end_drive();
                site.reactor.sleep(Duration::from_millis(50)).await;
                site.start_drive();
            }

            old.unplugged.set(false);
            let written = async { file.write(Some(0), b"bad").await.and(file.sync().await) };
            assert_eq!(written.await, Err(Errno::IO), "{setup:?}");
            assert_eq!(old.remote.phase(), Phase::Ended(Objection::Fenced));
            new.unplugged.set(false);
            new.stop(&site).await;
            let last = Host::start(&site, setup, 3).await.unwrap();
            assert_eq!(last.get("/a").await.unwrap(), b"new");
        });
    }
}

#[test]
fn serving_the_media_directly_fences_the_runtime_too() {
    simulate(3, async |site| {
        let old = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
        site.end_drive();
        let drive = Drive::new(site.reactor.clone(), site.media(), Default::default()).unwrap();
        let local =
            FileSystem::start(site.reactor.clone(), std::rc::Rc::new(drive), Default::default(), 9);
        local.await.unwrap().stop().await.unwrap();
        site.start_drive();
        assert_eq!(old.put("/a", b"bad").await, Err(Errno::IO));
        assert_eq!(old.remote.phase(), Phase::Ended(Objection::Fenced));
    });
}

#[test]
fn a_device_with_a_later_write_feature_is_refused_unwritten() {
    simulate(5, async |site| {
        // As docs/format.md has it: the features needed to write, and then a later release's field.
        let mut block = site.media().read(0, bdev::allocate(4096).unwrap()).await.unwrap();
        (block[224], block[248]) = (1, 7);
        let checksum = format::checksum(&block[12..]);
        block[8..12].copy_from_slice(&checksum.to_le_bytes());
        let block = block.freeze();
        site.media().write(0, &[block.clone(), block.clone()]).await.unwrap();

        for setup in SETUPS {
            let refusal = Host::start(&site, setup, 1).await.err().unwrap();
            assert!(refusal.to_string().contains("upgrade csdfs"), "{refusal}");
        }
        let pair = site.media().read(0, bdev::allocate(8192).unwrap()).await.unwrap();
        assert!(pair[..] == block.repeat(2));
    });
}
