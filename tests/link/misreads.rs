//! A drive that restarts, and whose reads then go wrong for a while.

use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bdev::sim::Misread;
use format::{Layout, Sizes};
use futures_lite::future::zip;
use runtime::MAX_IO;

use crate::host::{Host, PATIENCE, Setup};
use crate::wire::{DEVICE, Odds, Site, simulate};

/// Has every read of `blocks` go wrong from now on, for `time`.
fn spoil(site: &Rc<Site>, blocks: Range<u64>, kind: Misread, time: Duration) {
    let (clock, until) = (site.reactor.clone(), site.reactor.now() + time);
    site.media().misread_when(move |read| {
        (clock.recently() < until && blocks.contains(&read.start)).then_some(kind)
    });
}

#[test]
fn a_checkpoint_whose_reply_was_lost_keeps_its_grant() {
    let ring = Layout::plan(DEVICE, Sizes::default()).unwrap().staging;
    simulate(1, async |site| {
        site.cuts_power.set(false);
        let host = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
        host.put("/before", &[1; 50_000]).await.unwrap();
        let streamed = host.open("/streamed").await.unwrap();
        site.odds.set(Odds { crash_after_update: 1000, ..Odds::default() });
        let meanwhile = async {
            while site.unanswered[0].get() == 0 {
                site.reactor.sleep(Duration::from_millis(1)).await;
            }
            site.odds.take();
            spoil(&site, ring.start.0..ring.end().0, Misread::Flipped, Duration::from_secs(2));
            for _ in 0..16 {
                site.reactor.sleep(Duration::from_millis(100)).await;
                streamed.write(None, &[2; MAX_IO]).await.unwrap();
                streamed.sync().await.unwrap();
            }
        };
        streamed.write(None, &[2; MAX_IO]).await.unwrap();
        zip(host.fs.checkpoint(), meanwhile).await.0.unwrap();
        site.reactor.sleep(Duration::from_secs(2)).await;
        assert!(host.get("/before").await.unwrap() == [1; 50_000]);
        assert!(host.fs.status().read_faults.unrecovered > 0);
        host.stop(&site).await;
    });
}

#[test]
fn a_superblock_that_is_misread_at_the_greeting_ends_no_session() {
    let short = Misread::ALL.map(|kind| (kind, Duration::from_secs(2)));
    for (kind, time) in short.into_iter().chain([(Misread::Error, 3 * PATIENCE)]) {
        simulate(2, async |site| {
            site.cuts_power.set(false);
            let host = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
            host.put("/a", b"first").await.unwrap();
            site.reactor.sleep(PATIENCE).await;
            site.end_drive();
            spoil(&site, 0..2, kind, time);
            site.start_drive();
            site.reactor.sleep(time + Duration::from_secs(1)).await;
            host.put("/b", b"second").await.unwrap();
            assert_eq!(host.get("/a").await.unwrap(), b"first");
            host.stop(&site).await;
        });
    }
}
