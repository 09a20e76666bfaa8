//! Whatever happens to the link and the drive, clients see no error and lose nothing.

use std::time::Duration;

use bdev::sim::Request;
use futures_lite::future::zip;
use runtime::Errno;
use runtime::remote::Phase;

use crate::host::{Host, PATIENCE, Setup};
use crate::wire::{Odds, Site, simulate};

const FILE: usize = 7 << 20;
const STORM: Odds = Odds { late: 4, deaf: 4, crash: 4, crash_after_update: 250 };

/// Fills a file and overwrites it at random, and gives what it should hold.
async fn churn(site: &Site, host: &Host, path: &str) -> Vec<u8> {
    let (file, mut model) = (host.open(path).await.unwrap(), Vec::new());
    let mut bytes = fastrand::Rng::with_seed(site.random(u64::MAX));
    for step in 0..400 {
        let (offset, len) = match model.len() {
            FILE.. => (site.random(FILE as u64) as usize, 1 + site.random(40_000) as usize),
            end => (end, runtime::MAX_IO),
        };
        model.resize(model.len().max(offset + len), 0);
        bytes.fill(&mut model[offset..][..len]);
        file.write(Some(offset as u64), &model[offset..][..len]).await.unwrap();
        if site.random(3) == 0 {
            file.sync().await.unwrap_or_else(|_| panic!("{:?}", host.fs.status().failure));
        }
        if step % 8 == 0 {
            let at = site.random(model.len() as u64) as usize;
            let read = file.read(at as u64, bdev::allocate(50_000).unwrap()).await.unwrap();
            assert!(read[..] == model[at..][..read.len()], "{path} is wrong at {at}");
        }
        if step % 100 == 99 {
            host.fs.collect().await.unwrap();
        }
    }
    file.sync().await.unwrap();
    model
}

fn weather_storms(setup: Setup) {
    let seeds = std::env::var("CSDFS_LINK_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    let mut sums = [0; 5];
    for seed in 0..seeds {
        println!("seed {seed}");
        let counts = simulate(seed, async |site| {
            site.cuts_power.set(setup != Setup::Shared);
            let host = Host::start(&site, setup, 1).await.unwrap();
            site.odds.set(STORM);
            let files = zip(churn(&site, &host, "/a"), churn(&site, &host, "/b")).await;
            site.odds.take();
            host.fs.checkpoint().await.unwrap();
            let (counters, space) = (host.remote.counters(), host.fs.status().space);

            // Both machines lose power. The next runtime has nothing cached to hide a loss.
            host.unplugged.set(true);
            site.reactor.sleep(Duration::from_secs(5)).await;
            site.end_drive();
            site.start_drive();
            let host = Host::start(&site, setup, 1).await.unwrap();
            assert!(
                host.get("/a").await.unwrap() == files.0
                    && host.get("/b").await.unwrap() == files.1
            );
            assert_eq!(host.fs.status().space.free_bytes, space.free_bytes);
            host.stop(&site).await;
            let [checkpoints, remaps] = site.unanswered.each_ref().map(|count| count.get().into());
            [
                counters.restarts,
                site.stale_commands.get(),
                counters.rewritten_bytes,
                checkpoints,
                remaps,
            ]
        });
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
    }
    let [restarts, stale, rewritten, checkpoints, remaps] = sums;
    println!("{setup:?}: {restarts} restarts, {stale} stale commands, {rewritten} bytes rewritten");
    println!("{setup:?}: {checkpoints} checkpoints and {remaps} remaps unanswered");
    assert!(restarts > 0 && (stale > 0 || setup == Setup::Shared));
    assert_eq!(rewritten > 0, setup != Setup::Shared);
    assert_eq!(checkpoints > 0 && remaps > 0, setup != Setup::Vanilla);
}

#[test]
fn an_offloading_runtime_resumes() {
    weather_storms(Setup::Coalesce);
}

#[test]
fn a_runtime_that_collects_by_itself_resumes() {
    weather_storms(Setup::HostGc);
}

#[test]
fn a_vanilla_runtime_resumes() {
    weather_storms(Setup::Vanilla);
}

#[test]
fn a_runtime_on_a_shared_namespace_resumes() {
    weather_storms(Setup::Shared);
}

#[test]
fn a_silent_drive_gives_errors_and_no_hang() {
    for setup in [Setup::Coalesce, Setup::Shared] {
        simulate(1, async |site| {
            site.cuts_power.set(false);
            let host = Host::start(&site, setup, 1).await.unwrap();
            host.put("/before", b"kept").await.unwrap();
            host.unplugged.set(true);
            site.reactor.sleep(protocol::link::LEASE).await;
            let began = site.reactor.now();
            assert_eq!(host.put("/before", b"lost").await, Err(Errno::IO));
            assert!(site.reactor.now() - began > PATIENCE / 2);
            assert_eq!(host.remote.phase(), Phase::Lost);

            let next = Host::start(&site, setup, 2).await.unwrap();
            assert_eq!(next.get("/before").await.unwrap(), b"kept");
            next.stop(&site).await;
        });
    }
}

#[test]
fn an_idle_runtime_outlasts_any_absence() {
    simulate(2, async |site| {
        let host = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
        host.put("/a", b"first").await.unwrap();
        site.reactor.sleep(PATIENCE).await;
        site.end_drive();
        site.reactor.sleep(3 * PATIENCE).await;
        assert_eq!(host.remote.phase(), Phase::Lost);
        site.start_drive();
        site.reactor.sleep(Duration::from_secs(1)).await;
        host.put("/b", b"second").await.unwrap();
        assert_eq!(host.get("/a").await.unwrap(), b"first");
        host.stop(&site).await;
    });
}

#[test]
fn a_failure_of_the_media_is_reported_and_not_retried() {
    simulate(3, async |site| {
        let host = Host::start(&site, Setup::Coalesce, 1).await.unwrap();
        let mut once = true;
        site.media()
            .fail_when(move |request| *request == Request::Flush && std::mem::take(&mut once));
        for _ in 0..2 {
            assert_eq!(host.put("/a", b"doubtful").await, Err(Errno::IO));
        }
        assert_eq!(host.remote.counters().reconnects, 0);
    });
}
