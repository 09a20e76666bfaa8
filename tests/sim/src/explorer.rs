//! Running a file system, crashing it, and checking what comes back.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bdev::sim::{Disk, Fate, Request, Sector};
use fastrand::Rng;
use format::{Kind, Layout, Sizes};

use crate::actor::{Actor, Stage};
use crate::case::{Case, Suite};
use crate::client::Client;
use crate::crash::Crash;
use crate::machine::{CACHE_BYTES, Machine, Mode, Setup};
use crate::model::{self, Step};
use crate::op::Text;
use crate::plant::Plant;
use crate::tally::Tally;
use crate::tree::Tree;
use crate::workload::Workload;

/// Says whether a tree found after a crash keeps the promises.
pub type Judge<'a> = &'a dyn Fn(&Tree) -> Result<(), String>;

/// The state of one case: everything in it follows from the seed.
pub struct Explorer {
    pub rng: Rng,
    pub setup: Setup,
    pub tally: Tally,
    pub verbose: bool,
}

/// A file system that has started, and what it holds durably.
pub struct Running {
    pub client: Client,
    pub tree: Tree,
    pub machine: Machine,
}

/// A flush boundary, with the operation that each actor had under way.
pub struct Moment {
    pub disk: Disk,
    steps: Vec<Step>,
}

/// A workload that has run.
pub struct Recording {
    /// Every flush boundary, and last the end.
    pub moments: Vec<Moment>,
    pub actors: Rc<[Actor]>,
}

impl Recording {
    pub fn judge(&self, moment: &Moment, tree: &Tree) -> Result<(), String> {
        let mut actors = self.actors.iter().zip(&moment.steps);
        actors.try_for_each(|(actor, &step)| {
            model::admit(&actor.model.borrow(), &actor.home, step, tree)
        })
    }

    pub fn end(&self) -> &Moment {
        self.moments.last().expect("the end is always recorded")
    }
}

impl Explorer {
    pub fn new(case: Case) -> Explorer {
        let mut rng = Rng::with_seed(case.seed ^ (case.suite as u64) << 56);
        let mut ring = || Some([256 << 10, 256 << 10, 300 << 10, 1 << 20][rng.usize(..4)]);
        let (staging, journal) = (ring(), ring());
        let (size, section) =
            if rng.u8(..4) == 0 { (44 << 20, 4 << 20) } else { (32 << 20, 2 << 20) };
        let sizes = Sizes { staging, journal, metadata: Some(2 << 20), section: Some(section) };
        let setup = Setup {
            layout: Layout::plan(size, sizes).expect("a possible layout"),
            mode: Mode::ALL[case.seed as usize % Mode::ALL.len()],
            dirty_bytes: [1 << 20, 1 << 20, 4 << 20][rng.usize(..3)],
            journal_interval: Duration::from_millis([2, 20, 1000][rng.usize(..3)]),
            drive_cache_bytes: [16 << 10, 256 << 10][rng.usize(..2)],
            host_gc: rng.u8(..4) == 0,
            separate_heat: rng.u8(..4) > 0,
            // These two have faults of their own, and enough misreads beside them can hide those.
            misreads: case.seed % 8 == 7 && ![Suite::Damage, Suite::Salvage].contains(&case.suite),
            plant: case.plant,
        };
        bdev_csd::SKIP_UNREADY.set(case.plant == Some(Plant::SkipUnready));
        bdev_csd::SKIP_REREAD.set(case.plant == Some(Plant::SkipReread));
        runtime::SKIP_FENCE.set(case.plant.and_then(Plant::fence));
        Explorer { rng, setup, tally: Tally::default(), verbose: case.verbose }
    }

    pub fn boot(&mut self, disk: &Disk) -> Machine {
        Machine::boot(disk, self.setup, &mut self.rng)
    }

    pub fn format(&mut self) -> Result<Disk, String> {
        let sector = if self.rng.bool() { Sector::Small } else { Sector::Large };
        let machine = self.boot(&Disk::blank(self.setup.layout.main.end().offset(), sector));
        machine.mkfs()??;
        Ok(machine.device.disk().power_cut(|_| Fate::Lost))
    }

    /// Recovers and reads everything. The sync that follows has nothing to write, and so vouches
    /// for what recovery did.
    pub fn resume(&mut self, machine: Machine) -> Result<Running, String> {
        let client = machine.start()??;
        let tree = machine.run(Tree::read_whole(&client))?;
        machine.run(async { client.fs.sync().await.map_err(|e| format!("sync failed: {e}")) })?;
        Ok(Running { client, tree, machine })
    }

    pub fn start(&mut self, disk: &Disk) -> Result<Running, String> {
        let machine = self.boot(disk);
        self.resume(machine)
    }

    /// Runs each workload in its own directory, all at once.
    pub fn record(
        &mut self,
        running: &Running,
        workloads: Vec<(Text, Box<dyn Workload>)>,
        faulty: bool,
    ) -> Result<Recording, String> {
        let Running { client, tree, machine } = running;
        let actors: Rc<[_]> = workloads.iter().map(|w| Actor::new(w.0.clone(), tree)).collect();
        let steps = |actors: &[Actor]| actors.iter().map(|actor| actor.step.get()).collect();
        let moments = Rc::new(RefCell::new(Vec::new()));
        let (log, watched, verbose) = (moments.clone(), actors.clone(), self.verbose);
        machine.device.before_each_flush(move |disk| {
            if verbose {
                eprintln!("boundary {}: {} unflushed", log.borrow().len(), disk.unflushed());
            }
            log.borrow_mut().push(Moment { disk: disk.clone(), steps: steps(&watched) });
        });
        let stage = Stage { client: client.clone(), actors: actors.clone(), faulty, verbose };
        let acts = workloads.into_iter().enumerate().map(|(nth, w)| stage.clone().act(nth, w.1));
        let outcome = machine.race(acts);
        machine.device.before_each_flush(|_| {});
        outcome?;
        let mut moments = moments.take();
        moments.push(Moment { disk: machine.device.disk(), steps: steps(&actors) });
        actors.iter().for_each(|actor| self.tally.merge(actor.tally.take()));
        self.count_work(client);
        Ok(Recording { moments, actors })
    }

    pub fn count_work(&mut self, client: &Client) {
        let status = client.fs.status();
        for (name, ring) in [("staging", status.staging), ("journal", status.journal)] {
            self.tally
                .add(format!("laps of the {name} ring"), ring.written_bytes / ring.total_bytes);
        }
        self.tally.add("checkpoints", status.checkpoint.batches);
        let cache_is_full = status.cached_metadata_bytes as usize > CACHE_BYTES / 4 * 3;
        self.tally.add("runs that filled the cache", cache_is_full.into());
        self.tally.add("reads that worked on a retry", status.read_faults.recovered);
        self.tally.add("stalls", status.stalls.count);
        self.tally.add("bytes streamed", status.space.streamed_bytes);
        self.tally.add("blocks moved by collection", status.gc.moved_blocks);
    }

    /// Checks `disk`, recovers it and judges the result. With `again`, also crashes the recovery.
    pub fn verify(
        &mut self,
        disk: &Disk,
        judge: Judge<'_>,
        again: bool,
    ) -> Result<Running, String> {
        self.tally.add(Tally::STATES, 1);
        self.check(disk).map_err(|fault| format!("before recovery: {fault}"))?;
        // The mode may change between restarts.
        let mode =
            if self.rng.u8(..4) == 0 { Mode::ALL[self.rng.usize(..3)] } else { self.setup.mode };
        let machine = Machine::boot(disk, Setup { mode, ..self.setup }, &mut self.rng);
        let boundaries = Rc::new(RefCell::new(Vec::new()));
        let log = boundaries.clone();
        machine.device.before_each_flush(move |disk| log.borrow_mut().push(disk.clone()));
        let running = self.resume(machine)?;
        running.machine.device.before_each_flush(|_| {});
        judge(&running.tree)?;

        let after = running.machine.device.disk().power_cut(|_| Fate::Lost);
        let report = self.check(&after).map_err(|fault| format!("after recovery: {fault}"))?;
        let count =
            |kind| running.tree.nodes.values().filter(|n| n.stat.attrs.kind == kind).count();
        let counts = [Kind::File, Kind::Dir, Kind::Symlink].map(|kind| count(kind) as u64);
        let counted = [report.files, report.directories, report.symlinks];
        ensure!(counted == counts, "after recovery fsck counts {counted:?} inodes for {counts:?}");
        if again {
            for (nth, disk) in boundaries.take().iter().enumerate() {
                self.tally.add("crashes during recovery", 1);
                let (crash, again) = (Crash::any(disk, &mut self.rng), self.rng.u8(..10) == 0);
                (self.verify(&crash.of(disk), judge, again))
                    .map_err(|fault| format!("{crash:?} at boundary {nth} of recovery: {fault}"))?;
            }
            let same = |tree: &Tree| tree.within(&running.tree).and(running.tree.within(tree));
            (self.verify(&after, &same, false))
                .map_err(|fault| format!("power cut after recovery: {fault}"))?;
        }
        Ok(running)
    }

    /// Runs fsck, which must find nothing and write nothing.
    pub fn check(&mut self, disk: &Disk) -> Result<bdev_csd::Report, String> {
        let machine = self.boot(disk);
        machine.device.fail_when(|request| {
            assert!(matches!(request, Request::Read(_)), "fsck asks for {request:?}");
            false
        });
        let report = machine.fsck()??;
        let findings: Vec<_> = report.findings.iter().map(ToString::to_string).collect();
        ensure!(findings.is_empty(), "fsck finds {findings:?}");
        Ok(report)
    }

    /// Verifies up to `most` crashes at each boundary of `recording`.
    pub fn explore(&mut self, recording: &Recording, most: usize) -> Result<(), String> {
        for (nth, moment) in recording.moments.iter().enumerate() {
            for crash in Crash::several(&moment.disk, most, &mut self.rng) {
                let again = self.rng.u8(..12) == 0;
                self.tally.add(crash.kind(), 1);
                (self.verify(
                    &crash.of(&moment.disk),
                    &|tree| recording.judge(moment, tree),
                    again,
                ))
                .map_err(|fault| format!("{crash:?} at boundary {nth}: {fault}"))?;
            }
        }
        Ok(())
    }

    /// Stops cleanly, and gives the disk as a power cut then leaves it.
    pub fn stop(&mut self, running: Running) -> Result<Disk, String> {
        let Running { client, machine, .. } = running;
        machine.run(async { client.fs.stop().await.map_err(|e| format!("stop failed: {e}")) })?;
        let disk = machine.device.disk().power_cut(|_| Fate::Lost);
        let backlog = self.check(&disk).map_err(|fault| format!("after a stop: {fault}"))?.backlog;
        ensure!(backlog == 0, "a clean stop leaves {backlog} transactions");
        Ok(disk)
    }
}
