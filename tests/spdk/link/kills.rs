//! Either side is killed at random under writers. `CSDFS_TEST_KILLS` says how often.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use libfs::Client;
use serde_json::json;
use testkit::ledger::Ledger;
use testkit::wait_until;

use super::Pair;

testkit::tests![nothing_acknowledged_is_lost];

/// Runs the writers during `mishap`, which starts at a random moment. If they are to outlast it,
/// they get further afterwards, and see no error.
fn under_writers(pair: &Pair, ledgers: &mut [Ledger], outlast: bool, mishap: impl FnOnce()) {
    let (over, steps) = (AtomicBool::new(false), AtomicU64::new(0));
    thread::scope(|scope| {
        let write = |ledger: &mut Ledger| {
            let client = Client::connect(pair.sandbox.socket())?;
            let file = ledger.open(&client)?;
            while !over.load(Relaxed) {
                ledger.advance(&client, &file, true)?;
                steps.fetch_add(1, Relaxed);
            }
            std::io::Result::Ok(())
        };
        let writers: Vec<_> = ledgers.iter_mut().map(|it| scope.spawn(move || write(it))).collect();
        let get_further = || {
            let goal = steps.load(Relaxed) + 20;
            let has_failed = || writers.iter().any(|writer| writer.is_finished());
            wait_until("the writers get on", || steps.load(Relaxed) >= goal || has_failed());
            has_failed()
        };
        // The writers are told to end even if a check fails, since the scope waits for them.
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let failed_before = get_further();
            thread::sleep(Duration::from_micros(fastrand::u64(..300_000)));
            mishap();
            failed_before || outlast && get_further()
        }));
        over.store(true, Relaxed);
        let results: Vec<_> = writers.into_iter().map(|writer| writer.join().unwrap()).collect();
        assert!(
            !outcome.unwrap() && (!outlast || results.iter().all(Result::is_ok)),
            "{results:?}"
        );
    });
}

fn nothing_acknowledged_is_lost() {
    let kills = std::env::var("CSDFS_TEST_KILLS").map_or(2, |kills| kills.parse().unwrap());
    let pair = Pair::new();
    let (sandbox, shared) = (&pair.sandbox, pair.sharing("csdfs.img"));
    let serve = || match fastrand::u8(..5) {
        0 => pair.serve("--mode vanilla"),
        1 => pair.serve("--mode offload"),
        2 => sandbox.serve(&shared),
        _ => pair.serve(""),
    };
    let (mut drive, mut runtime) = (Some(pair.drive()), Some(serve()));
    let mut ledgers = [0, 1, 2].map(|writer| Ledger::at(writer, 0));
    let (mut drive_kills, mut checkpoints, mut moved) = (0, 0, 0);
    let first = fastrand::bool();
    for kill in 0..kills {
        // However few the kills, each side gets one.
        if if kill < 2 { first == (kill == 0) } else { fastrand::bool() } {
            let restarts = pair.sandbox.figure("/drive/restarts");
            under_writers(&pair, &mut ledgers, true, || {
                drive.take().unwrap().kill();
                drive = Some(pair.drive());
                wait_until("it resumes", || pair.sandbox.figure("/drive/restarts") > restarts);
            });
            drive_kills += 1;
        } else {
            under_writers(&pair, &mut ledgers, false, || {
                checkpoints += pair.sandbox.figure("/checkpoint/batches");
                moved += pair.sandbox.figure("/gc/moved_blocks");
                runtime.take().unwrap().kill();
            });
            runtime = Some(serve());
        }
        let client = sandbox.client();
        ledgers.iter().for_each(|ledger| _ = ledger.verify(&client).unwrap());
    }

    let reconnects = pair.sandbox.figure("/drive/reconnects");
    under_writers(&pair, &mut ledgers, true, || {
        wait_until("a reset breaks a command", || {
            _ = pair.call("socket.rpc", "bdev_nvme_reset_controller", json!({"name": "Drive0"}));
            thread::sleep(Duration::from_millis(100));
            pair.sandbox.figure("/drive/reconnects") > reconnects
        });
    });
    pair.stop(runtime.unwrap(), drive.unwrap());
    let runtime = sandbox.serve("--device csdfs.img");
    let client = sandbox.client();
    for (writer, ledger) in (0..).zip(&ledgers) {
        ledger.verify(&client).unwrap();
        assert!(
            Ledger::at(writer, ledger.done() + 2).verify(&client).is_err(),
            "a loss would pass"
        );
    }
    sandbox.stop(runtime);
    let steps: u64 = ledgers.iter().map(Ledger::done).sum();
    println!(
        "{drive_kills} kills of the drive and {} of the runtime; {steps} steps acknowledged, \
         {checkpoints} checkpoints, {moved} blocks collected",
        kills - drive_kills
    );
}
