//! Running crews, and crashing the device and the persistent memory together.

use std::cell::RefCell;
use std::rc::Rc;

use bdev::sim::{Disk, Fate};
use futures_lite::future;

use super::crew::Crew;
use crate::actor::{Actor, Stage};
use crate::client::Slots;
use crate::crash::Crash;
use crate::explorer::{Explorer, Judge, Running};
use crate::machine::Machine;
use crate::model::{self, Step};
use crate::op::Text;
use crate::plant::Plant;
use crate::pmem_model::memory::Files;
use crate::pmem_model::store::Store;
use crate::tally::Tally;
use crate::tree::Tree;
use crate::workload::Workload;

/// All that can outlast a crash.
#[derive(Clone)]
pub struct Media {
    pub disk: Disk,
    /// `None` for a machine without persistent memory.
    pub files: Option<Files>,
}

impl Media {
    pub fn of(machine: &Machine) -> Media {
        Media { disk: machine.device.disk(), files: machine.logs.as_ref().map(Store::files) }
    }

    pub fn crash(&self, explorer: &mut Explorer) -> Media {
        let (crash, rng) = (Crash::any(&self.disk, &mut explorer.rng), &mut explorer.rng);
        explorer.tally.add(crash.kind(), 1);
        let files = self.files.as_ref().map(|files| match crash {
            Crash::PowerCut(_) => files.power_cut(rng),
            Crash::Kill(_) => files.clone(),
        });
        Media { disk: crash.of(&self.disk), files }
    }

    pub fn boot(&self, explorer: &mut Explorer) -> Machine {
        let mut machine = explorer.boot(&self.disk);
        machine.logs = self.files.as_ref().map(Store::of);
        let skip = explorer.setup.plant == Some(Plant::NoClientFence);
        machine.logs.iter().for_each(|store| store.skip_client_fences(skip));
        machine
    }
}

/// Collects the media at every fence and flush, each with what `note` then gives.
struct Watch<T>(Rc<RefCell<Vec<(Media, T)>>>);

impl<T: 'static> Watch<T> {
    fn start(machine: &Machine, note: impl Fn(usize) -> T + Clone + 'static) -> Watch<T> {
        let moments = Rc::new(RefCell::new(Vec::new()));
        let (seen, store, device) = (moments.clone(), machine.logs.clone(), machine.device.clone());
        let push = move |disk, files| {
            let noted = note(seen.borrow().len());
            seen.borrow_mut().push((Media { disk, files }, noted));
        };
        if let Some(store) = &store {
            let push = push.clone();
            store.watch(Some(Box::new(move |files| push(device.disk(), Some(files.clone())))));
        }
        machine
            .device
            .before_each_flush(move |disk| push(disk.clone(), store.as_ref().map(Store::files)));
        Watch(moments)
    }

    fn end(self, machine: &Machine) -> Vec<(Media, T)> {
        machine.device.before_each_flush(|_| {});
        machine.logs.iter().for_each(|store| store.watch(None));
        self.0.take()
    }
}

/// Workloads that have run.
pub struct Recording {
    /// Every fence and flush, and last the end, each with the actors' operations under way.
    pub moments: Vec<(Media, Vec<Step>)>,
    actors: Rc<[Actor]>,
}

/// Gives each workload a crew, for which one operation in `calm` brings each kind of trouble.
/// Some runs end with a clean stop, whatever is still queued.
pub fn record(
    explorer: &mut Explorer,
    Running { client, tree, machine }: &Running,
    workloads: Vec<(Text, Box<dyn Workload>)>,
    calm: u32,
) -> Result<Recording, String> {
    let actors: Rc<[_]> =
        workloads.iter().map(|(home, _)| Actor::new(home.clone(), tree)).collect();
    let (watched, verbose) = (actors.clone(), explorer.verbose);
    let steps = move |nth| {
        if verbose {
            eprintln!("moment {nth}");
        }
        watched.iter().map(|actor| actor.step.get()).collect::<Vec<_>>()
    };
    let watch = Watch::start(machine, steps.clone());
    let stage = Stage { client: client.clone(), actors: actors.clone(), faulty: false, verbose };
    let acts = workloads.into_iter().enumerate().map(|(nth, (_, workload))| {
        let crew = Crew::new(client.clone(), machine.logs.clone(), explorer.rng.fork(), calm);
        act(stage.clone(), nth, crew, workload)
    });
    let mut outcome = machine.race(acts);
    if outcome.is_ok() && explorer.rng.u8(..4) == 0 {
        explorer.tally.add("clean stops", 1);
        outcome = machine.run(async {
            client.fs.stop().await.map_err(|errno| format!("stop failed: {errno}"))?;
            let left = machine.logs.as_ref().map_or(0, |store| store.files().0.len());
            ensure!(left == 0, "a clean stop leaves {left} logs");
            Ok(())
        });
    }
    let mut moments = watch.end(machine);
    outcome?;
    moments.push((Media::of(machine), steps(moments.len())));
    actors.iter().for_each(|actor| explorer.tally.merge(actor.tally.take()));
    explorer.count_work(client);
    Ok(Recording { moments, actors })
}

async fn act(
    stage: Stage,
    nth: usize,
    mut crew: Crew,
    mut workload: Box<dyn Workload>,
) -> Result<(), String> {
    let (actor, mut slots) = (&stage.actors[nth], Slots::default());
    let mut next = || workload.next(&actor.model.borrow());
    while let Some(op) = next() {
        stage.announce(actor, &op);
        let answer = crew.run(&mut slots, &op).await?;
        stage.compare(actor, &op, answer)?;
        future::yield_now().await;
    }
    actor.slots.set(slots);
    actor.tally.borrow_mut().merge(crew.tally);
    Ok(())
}

impl Recording {
    /// Crashes at one moment, and checks what comes back. With persistent memory that is exactly
    /// what each actor had been told, with or without its one operation under way.
    pub fn crash(&self, explorer: &mut Explorer, nth: usize) -> Result<Running, String> {
        let (media, steps) = &self.moments[nth];
        let admit = if media.files.is_some() { model::admit_exactly } else { model::admit };
        let judge = |tree: &Tree| {
            let mut actors = self.actors.iter().zip(steps);
            actors.try_for_each(|(actor, &step)| {
                admit(&actor.model.borrow(), &actor.home, step, tree)
            })
        };
        let (crashed, again) = (media.crash(explorer), explorer.rng.u8(..60) == 0);
        verify(explorer, &crashed, &judge, again)
            .map_err(|fault| format!("at moment {nth}: {fault}"))
    }
}

/// Checks the device, recovers and judges the result. With `again`, also crashes the recovery.
pub fn verify(
    explorer: &mut Explorer,
    media: &Media,
    judge: Judge<'_>,
    again: bool,
) -> Result<Running, String> {
    explorer.tally.add(Tally::STATES, 1);
    explorer.check(&media.disk).map_err(|fault| format!("before recovery: {fault}"))?;
    let machine = media.boot(explorer);
    let watch = Watch::start(&machine, |_| ());
    let running = explorer.resume(machine)?;
    let moments = watch.end(&running.machine);
    judge(&running.tree)?;

    let after = Media::of(&running.machine);
    let report = (explorer.check(&after.disk.power_cut(|_| Fate::Lost)))
        .map_err(|fault| format!("after recovery: {fault}"))?;
    let inodes = report.files + report.directories + report.symlinks;
    ensure!(inodes == running.tree.nodes.len() as u64, "recovery leaves inodes without a name");
    if again {
        for (nth, (media, ())) in moments.iter().enumerate() {
            explorer.tally.add("crashes during recovery", 1);
            let (crashed, again) = (media.crash(explorer), explorer.rng.u8(..50) == 0);
            verify(explorer, &crashed, judge, again)
                .map_err(|fault| format!("at moment {nth} of recovery: {fault}"))?;
        }
        let same = |tree: &Tree| tree.within(&running.tree).and(running.tree.within(tree));
        let crashed = after.crash(explorer);
        verify(explorer, &crashed, &same, false)
            .map_err(|fault| format!("after recovery: {fault}"))?;
    }
    Ok(running)
}

/// A new file system, started with or without persistent memory.
pub fn fresh(explorer: &mut Explorer, persistent: bool) -> Result<Running, String> {
    let media = Media { disk: explorer.format()?, files: persistent.then(Files::default) };
    let machine = media.boot(explorer);
    explorer.resume(machine)
}
