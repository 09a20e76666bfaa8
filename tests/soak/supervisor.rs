//! The run: one life of the runtime after another.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use libfs::Client;
use serde_json::Value;
use testkit::{Mounted, Runtime, Sandbox, wait_until};

use crate::crew::{Crew, WORKERS};
use crate::footprint::{self, Footprint};
use crate::ledger::Ledger;
use crate::{Options, Plant, audit};

const PERCENT_FULL: u64 = 85;
/// Small caches are soon full, after which any growth is a leak.
const CACHES: &str = "metadata-cache = '2M'\ndrive-cache = '2M'\nwrite-cache = '8M'\n";
/// The shares of the run, in turn. The long lives are for finding leaks, without and with logs.
const PHASES: [(f64, Option<bool>); 5] =
    [(0.15, None), (0.3, Some(false)), (0.1, None), (0.3, Some(true)), (0.15, None)];
const TICK: Duration = Duration::from_millis(50);
const FAST_CALLS: &str = "calls past the kernel";
/// What the status counts, all of which a run must have done.
const COUNTERS: [(&str, &str); 5] = [
    ("requests through the kernel", "/mount/requests"),
    (FAST_CALLS, "/mount/preloaded_calls"),
    ("queued writes", "/sharing/queued_writes"),
    ("checkpoints", "/checkpoint/batches"),
    ("segments collected", "/gc/segments"),
];

struct Soak<'a> {
    options: &'a Options,
    /// First, so that the runtime ends before its logs are removed.
    site: Mounted,
    /// In memory, for the persistent logs and the ledger.
    memory: tempfile::TempDir,
    ledger: Ledger,
    rng: Rng,
    logged: bool,
    began: Instant,
    tally: BTreeMap<&'static str, u64>,
    interrupted: Arc<AtomicBool>,
}

pub fn run(options: &Options) {
    let interrupted = Arc::<AtomicBool>::default();
    for signal in [libc::SIGINT, libc::SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone()).unwrap();
    }
    let program =
        options.csdfs.as_ref().map(|path| path.canonicalize().expect("--csdfs names a file"));
    let sandbox = program.map_or_else(Sandbox::new, Sandbox::of);
    sandbox.ok(&format!("mkfs image --size {}", options.size.replace(' ', "")));
    sandbox.write("csdfs.toml", CACHES);
    let site = Mounted::of(Runtime::new(sandbox, "--device image --config csdfs.toml"));
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let blocks = audit::lay_out(&site.client(), PERCENT_FULL).unwrap();
    let ledger = Ledger::create(&memory.path().join("ledger"), blocks);
    audit::fill(&site.client(), &ledger).unwrap();

    let (rng, began, tally) = (Rng::with_seed(options.seed), Instant::now(), BTreeMap::new());
    let mut soak =
        Soak { options, site, memory, ledger, rng, logged: false, began, tally, interrupted };
    soak.say(format!(
        "seed {}, {} minutes, a device of {}",
        options.seed, options.minutes, options.size
    ));
    // From here on, all that the status counts is the workers' doing.
    soak.end_runtime(false);
    soak.restart(false);
    let (total, mut end) = (Duration::from_secs_f64(options.minutes * 60.0), began);
    for (share, long) in PHASES {
        end += total.mul_f64(share);
        match long {
            Some(logged) => soak.long_life(logged, total.mul_f64(share)),
            None => soak.short_lives(end, (total / 12).min(Duration::from_secs(15))),
        }
    }
    soak.finish();
}

impl Soak<'_> {
    fn say(&self, what: String) {
        println!("[{:>5} s] {what}", self.began.elapsed().as_secs());
    }

    fn count(&mut self, what: &'static str, count: u64) {
        *self.tally.entry(what).or_default() += count;
    }

    fn short_lives(&mut self, end: Instant, longest: Duration) {
        loop {
            let length = longest.mul_f64(0.2 + 0.8 * self.rng.f64());
            self.live(length, 1, |_, _| {});
            let logged = self.rng.bool();
            self.restart(logged);
            if Instant::now() + longest / 2 > end {
                return;
            }
        }
    }

    fn long_life(&mut self, logged: bool, length: Duration) {
        if logged != self.logged {
            self.end_runtime(false);
            self.restart(logged);
        }
        let is_long = length >= Duration::from_secs(30);
        let (mut samples, mut leaked) = (Vec::<Footprint>::new(), Vec::new());
        self.live(length, if is_long { 12 } else { 3 }, |soak, client| {
            if soak.options.plant == Some(Plant::Leak) {
                leaked.push(soak.site.client());
            }
            samples.push(soak.at_rest(client, samples.first().copied()));
        });
        let series = |of: fn(&Footprint) -> u64| {
            samples.iter().map(|it| format!(" {}", of(it))).collect::<String>()
        };
        self.say(format!(
            "one life of {length:.0?}, {} persistent logs, at rest:",
            if logged { "with" } else { "without" }
        ));
        println!("  KiB:        {}", series(|it| it.kib));
        println!("  descriptors:{}", series(|it| it.descriptors));
        println!("  mappings:   {}", series(|it| it.mappings));
        // A brief life is over before the caches are full.
        footprint::judge(&samples, if is_long { 2 << 10 } else { 24 << 10 }).unwrap();
        self.restart(false);
    }

    /// Takes a sample once the runtime has let go of the clients that are gone, or should have.
    fn at_rest(&self, client: &Client, first: Option<Footprint>) -> Footprint {
        let (pid, began) = (self.site.process.as_ref().unwrap().id(), Instant::now());
        let patience =
            Duration::from_millis(if self.options.plant.is_some() { 200 } else { 10_000 });
        let mut last = Footprint::default();
        loop {
            client.sync().unwrap();
            sleep(2 * TICK);
            let now = Footprint::of(pid);
            let is_steady = !now.holds_more_than(last) && !last.holds_more_than(now);
            if first.map_or(is_steady, |first| !now.holds_more_than(first))
                || began.elapsed() > patience
            {
                return now;
            }
            last = now;
        }
    }

    /// Runs the workers for `length` and kills them at random. Between its `stretches`, and after the
    /// last if there are several, all are killed and `rest` is called. The runtime ends under load.
    fn live(&mut self, length: Duration, stretches: u32, mut rest: impl FnMut(&Self, &Client)) {
        let (client, ledger) = (self.site.client(), self.memory.path().join("ledger"));
        let (workers, chore) = Default::default();
        let mut crew = Crew { options: self.options, ledger, workers, chore };
        let kill_odds = (length.as_millis() as u32 / 200).clamp(4, 20);
        for _ in 0..stretches {
            let end = Instant::now() + length / stretches;
            while Instant::now() < end {
                assert!(!self.interrupted.load(Relaxed), "interrupted");
                crew.fill(&self.site.sandbox, &mut self.rng);
                sleep(TICK);
                if self.rng.u32(..kill_odds) == 0 {
                    let victim = self.rng.usize(..WORKERS);
                    self.kill(&mut crew, &client, victim..victim + 1);
                } else if self.rng.u32(..3 * kill_odds) == 0 {
                    crew.start_chore(&self.site.sandbox, &mut self.rng);
                }
            }
            if stretches > 1 {
                crew.chore = None;
                self.kill(&mut crew, &client, 0..WORKERS);
                rest(self, &client);
            }
        }
        crew.fill(&self.site.sandbox, &mut self.rng);
        sleep(if stretches > 1 { 6 * TICK } else { TICK.mul_f64(self.rng.f64()) });
        let status = status(&client);
        assert_eq!(!status["pmem"].is_null(), self.logged, "persistent logs: {status}");
        for (what, key) in COUNTERS {
            self.count(what, status.pointer(key).and_then(Value::as_u64).unwrap());
        }
        let [free, total] =
            ["free_bytes", "total_bytes"].map(|key| status["space"][key].as_u64().unwrap());
        assert!((total - free) * 100 >= total * PERCENT_FULL, "the device is not full enough");
        let killed = self.rng.u8(..6) > 0 || self.options.plant.is_some();
        let kept = self.end_runtime(killed);
        crew.await_errors();
        self.ledger.runtime_ended(kept);
    }

    /// A command that a worker had sent can take effect until the runtime has seen it go.
    fn kill(&mut self, crew: &mut Crew<'_>, client: &Client, victims: std::ops::Range<usize>) {
        let ids: Vec<_> = victims.filter_map(|victim| crew.kill(victim)).map(Value::from).collect();
        self.count("clients killed", ids.len() as u64);
        wait_until("the runtime has seen them go", || {
            !status(client)["connections"]
                .as_array()
                .unwrap()
                .iter()
                .any(|it| ids.contains(&it["pid"]))
        });
    }

    /// Says whether every write that returned must have been kept.
    fn end_runtime(&mut self, kill: bool) -> bool {
        let log = if kill {
            let log = self.site.stderr();
            self.site.kill();
            log
        } else {
            self.site.stop()
        };
        let is_alarming = |line: &&str| {
            ["ERROR", "panicked", "failed", "is lost", "dropped"].iter().any(|it| line.contains(it))
        };
        assert_eq!(log.lines().find(is_alarming), None, "in the runtime's log");
        self.count(if kill { "runtimes killed" } else { "runtimes stopped" }, 1);
        self.logged || !kill
    }

    /// Checks the device, recovers it, and checks all that it holds.
    fn restart(&mut self, logged: bool) {
        let sandbox = &self.site.sandbox;
        sandbox.ok("fsck image");
        let logs = format!("pmem = {:?}\nlog-size = '2M'\n", self.memory.path().join("logs"));
        if self.logged && !logged {
            sandbox.write("csdfs.toml", format!("{CACHES}{logs}"));
            sandbox.stop(sandbox.serve("--device image --config csdfs.toml"));
        }
        let mode = ["coalesce", "coalesce", "offload", "vanilla"][self.rng.usize(..4)];
        sandbox.write(
            "csdfs.toml",
            format!("{CACHES}mode = '{mode}'\n{}", if logged { &logs } else { "" }),
        );
        if self.rng.u8(..3) == 0 {
            let recovering = sandbox.spawn("serve --device image --config csdfs.toml");
            sleep(Duration::from_millis(self.rng.u64(..120)));
            recovering.kill();
            self.count("runtimes killed as they started", 1);
        }
        self.logged = logged;
        self.site.start();
        audit::check(&self.site.client(), &self.ledger).unwrap();
    }

    fn finish(mut self) {
        self.site.sandbox.ok("scrub");
        self.end_runtime(false);
        if self.options.plant == Some(Plant::Damage) {
            let image = self.site.sandbox.image("image");
            image.damage(image.superblock().layout.main, b"a needle\nmore hay\nhay\n");
        }
        self.say(self.site.sandbox.ok("fsck image").trim_end().into());
        let books = self.ledger.books();
        let done = [
            ("operations", &books.operations),
            ("fsyncs", &books.syncs),
            ("queries", &books.queries),
        ];
        self.tally.extend(done.map(|(what, count)| (what, count.get())));
        self.tally.iter().for_each(|(what, count)| println!("{count:>12}  {what}"));
        // A run of seconds may miss the other kinds of work, but not the fast path.
        assert!(self.tally[FAST_CALLS] > 0, "the run had no {FAST_CALLS}");
        let idle = self.tally.iter().find(|(_, count)| **count == 0);
        assert!(idle.is_none() || self.options.minutes < 1.0, "the run had no {}", idle.unwrap().0);
        println!("Everything acknowledged is intact, fsck is clean, and nothing leaks.");
    }
}

fn status(client: &Client) -> Value {
    serde_json::from_str(&client.status_json().unwrap()).unwrap()
}
