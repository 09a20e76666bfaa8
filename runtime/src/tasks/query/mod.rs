//! The runtime's half of a query. It checks permissions, tells the drive which inodes have changed,
//! and deals with those itself: it pins a version of each such file and says where its blocks are.
//! A query works in steps, and only while its client reads it. All that it holds is reserved from
//! one budget first.

mod memory;
mod pin;
mod steps;
mod todo;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use format::transaction::Ring;
use format::{Attrs, BLOCK, FileBlock, Ino, Kind, MAX_NAME, MAX_PATH, Stat, Target};
use protocol::query::{PART_BLOCKS, Patch, Problem, Task};
use rustix::io::Errno;

use super::engine::Engine;
use super::engine::stores::Stores;
use super::run::run;
use super::{cluster, queued, settle};
use crate::ops::context::{Context, Role};
use crate::ops::files::Files;
use crate::ops::permission::Credentials;
use crate::ops::query as lookup;
use memory::Memory;
use pin::PinnedVersion;
use steps::{Sent, Steps};
use todo::{Todo, TodoList};

/// The caller hears from its query this often, and so can cancel it.
const PATIENCE: Duration = Duration::from_millis(20);
/// The bytes of findings that are worth a reply at once.
const ENOUGH: usize = 64 << 10;
/// Having met this many changed files, a query starts a checkpoint for the sake of the next one.
const MANY_CHANGED: u64 = 1024;
/// The most files that are pinned at once, and about the most bytes of their paths.
const MOST_FILES: usize = 64;
const MOST_PATH_BYTES: usize = 32 << 10;
/// The memory that a step's request and reply take while it is under way.
const STEP_BYTES: usize = 512 << 10;
/// The blocks that the device lacks and that one step carries: with memory to spare, and without.
const INLINE_BLOCKS: [usize; 2] = [64, 4];
/// The copies of a request that exist at once: as it is, encoded, and as the drive receives it.
const COPIES: usize = 3;

/// A query over a file or a tree. It works only while it is being read, and ends when it is dropped.
/// It keeps nothing open, so whatever is deleted meanwhile gives its space back.
pub struct Query {
    engine: Rc<Engine>,
    /// The top directory, unless the query is over one file. The pin tells whether it still exists.
    top: Option<PinnedVersion>,
    /// Any inode's attributes.
    like: Attrs,
    who: Credentials,
    steps: Steps,
    memory: Memory,
    todo: TodoList,
    /// The files that the drive has yet to finish, each with its path.
    files: VecDeque<(PinnedVersion, Vec<u8>)>,
    /// The drive has to forget a file that it had begun.
    abandons: bool,
    changed_files: u64,
}

impl Query {
    /// `top` is open until this returns.
    pub(super) async fn start(
        engine: Rc<Engine>,
        top: Stat,
        who: &Credentials,
        job: &[u8],
    ) -> Result<Query, Errno> {
        let steps = Steps::new(engine.clone(), who.uid, job.to_vec())?;
        cluster::barrier(&engine).await?;
        queued::catch_up_seals(&engine).await?;
        let memory = Memory::new(&engine.stores().config.query_memory);
        let mut query = Query {
            engine: engine.clone(),
            top: None,
            like: top.attrs,
            who: who.clone(),
            steps,
            memory,
            todo: TodoList::default(),
            files: VecDeque::new(),
            abandons: false,
            changed_files: 0,
        };
        if top.attrs.kind == Kind::Dir {
            query.top = Some(PinnedVersion::latest(engine, top.ino));
            query.todo.push(Todo::Dir { path: Vec::new(), after: Vec::new() });
            query.todo.push(Todo::Changed);
            query.todo.push(Todo::Watch);
        } else {
            let target = Target { ino: top.ino, kind: Kind::File };
            let found = run(&engine, Role::Client, |files, cx| {
                lookup::resolve(files.metadata, cx, who, target, b"")
            })
            .await;
            if query.accept(b"", found).is_some() {
                query.pin(target.ino, Vec::new());
            }
        }
        Ok(query)
    }

    /// Works for a short while, and gives up to `most` more bytes of the stream of
    /// [`Finding`](protocol::query::Finding)s. There may be none yet. It fails with ENOMEM if the query
    /// lacks memory and waiting cannot help.
    pub async fn read(&mut self, most: usize) -> Result<Vec<u8>, Errno> {
        let reactor = self.engine.reactor.clone();
        let deadline = reactor.now() + PATIENCE;
        while !self.steps.ended && self.steps.waiting() < ENOUGH && reactor.now() < deadline {
            self.advance().await?;
            reactor.breathe().await;
        }
        let findings = self.steps.take(most);
        self.reserve(0);
        Ok(findings)
    }

    /// Whether the whole stream has been read.
    pub fn has_ended(&self) -> bool {
        self.steps.ended && self.steps.waiting() == 0
    }

    fn path_bytes(&self) -> usize {
        self.files.iter().map(|(_, path)| path.capacity()).sum()
    }

    /// Reserves what the query holds now and `more`, and says whether there was room.
    fn reserve(&mut self, more: usize) -> bool {
        let files = self.files.capacity() * PinnedVersion::BYTES + self.path_bytes();
        let held = size_of::<Query>() + self.todo.weight() + self.steps.weight() + files;
        self.memory.resize(held + more)
    }

    /// Does the next thing, or pauses if there is no memory for it.
    async fn advance(&mut self) -> Result<(), Errno> {
        let gathers = matches!(self.todo.peek(), Some(Todo::Entry(_)))
            && self.files.len() < MOST_FILES
            && self.path_bytes() < MOST_PATH_BYTES
            && self.steps.resume.is_none();
        let sends_files = self.abandons || (!self.files.is_empty() && !gathers);
        let needs = match self.todo.peek().filter(|_| !sends_files) {
            Some(Todo::Entry(_)) => PinnedVersion::BYTES + MAX_PATH + MAX_NAME,
            Some(Todo::Dir { .. }) => 2 * lookup::EXCEPTION_BYTES,
            Some(Todo::Changed) => count_changed(&self.engine.stores()) * size_of::<Ino>(),
            Some(Todo::Watch | Todo::Walk(_)) | None => return self.step(sends_files).await,
        };
        if !self.reserve(needs) {
            return self.memory.wait_for_budget(&self.engine).await;
        }
        self.memory.note_progress();
        match self.todo.pop() {
            Some(Todo::Entry(path)) => self.enter(path).await,
            Some(Todo::Dir { path, after }) => self.list(path, after).await,
            Some(Todo::Changed) => self.steps.changed = list_changed(&self.engine.stores()),
            _ => unreachable!("the others are steps"),
        }
        self.reserve(0);
        Ok(())
    }

    /// Sends the drive a step when the turn for that has come.
    async fn step(&mut self, sends_files: bool) -> Result<(), Errno> {
        let turn = self.steps.turn().await;
        let step_bytes = STEP_BYTES + COPIES * self.steps.carried();
        let mut choices = INLINE_BLOCKS.into_iter().skip(usize::from(!sends_files));
        let inline = choices.find(|blocks| self.reserve(step_bytes + COPIES * blocks * BLOCK));
        let Some(inline) = inline else {
            drop(turn);
            return self.memory.wait_for_budget(&self.engine).await;
        };
        let has_run = match sends_files {
            true => self.send_files(inline).await?,
            false => self.send_todo().await?,
        };
        drop(turn);
        self.reserve(0);
        match has_run {
            true => self.memory.note_progress(),
            false => self.memory.wait_for_drive(&self.engine).await,
        }
        Ok(())
    }

    /// Like the other functions that send a step, this says whether the drive had memory for it.
    async fn send_todo(&mut self) -> Result<bool, Errno> {
        let Some(todo) = self.todo.pop() else { return self.send(Task::Drain, true).await };
        let Todo::Walk(task) = todo else {
            let has_run = self.send(Task::Drain, false).await?;
            if !has_run {
                self.todo.push(todo);
            }
            return Ok(has_run);
        };
        self.send(*task, false).await
    }

    async fn send(&mut self, task: Task, last: bool) -> Result<bool, Errno> {
        let walks = matches!(task, Task::Walk(_) | Task::Resume);
        let progress = match self.steps.send(task, last).await? {
            Sent::Run(progress) => progress,
            Sent::Returned(task) => {
                if walks {
                    self.todo.push(Todo::Walk(Box::new(task)));
                }
                return Ok(false);
            }
        };
        let judge = |access| (access, lookup::judge(&self.who, access, self.like));
        self.steps.verdicts.extend(progress.questions.into_iter().map(judge));
        if walks && !progress.walked {
            self.todo.push(Todo::Walk(Box::new(Task::Resume)));
        }
        progress.referred.into_iter().rev().for_each(|path| self.todo.push(Todo::Entry(path)));
        self.files.drain(..self.files.len().min(progress.finished as usize));
        Ok(true)
    }

    /// What is at `path`, which stays cached until the next `await`.
    async fn resolve(&mut self, path: &[u8]) -> Option<Target> {
        let top = self.top.as_ref()?;
        let resolve = |files: &mut Files<'_>, cx: &mut Context<'_>| match top.is_deleted(cx) {
            true => Err(Errno::NOENT.into()),
            false => lookup::resolve(
                files.metadata,
                cx,
                &self.who,
                Target { ino: top.ino, kind: Kind::Dir },
                path,
            ),
        };
        let found = run(&self.engine, Role::Client, resolve).await;
        self.accept(path, found)
    }

    /// Reports why `path` was not `found`. One that has gone is passed over.
    fn accept(&mut self, path: &[u8], found: Result<Target, Errno>) -> Option<Target> {
        let problem = match found {
            Ok(target) => return Some(target),
            Err(Errno::NOENT) => return None,
            Err(Errno::ACCESS) => Problem::Denied,
            Err(_) => Problem::Damaged,
        };
        self.steps.leave_out(path, problem);
        None
    }

    async fn enter(&mut self, path: Vec<u8>) {
        match self.resolve(&path).await {
            Some(Target { kind: Kind::Dir, .. }) => {
                self.todo.push(Todo::Dir { path, after: Vec::new() })
            }
            Some(Target { ino, .. }) => self.pin(ino, path),
            None => {}
        }
    }

    fn pin(&mut self, ino: Ino, path: Vec<u8>) {
        self.files.push_back((PinnedVersion::latest(self.engine.clone(), ino), path));
        let stores = &mut *self.engine.stores();
        stores.query_slots.count_pinned_file();
        if stores.metadata.held(ino).is_pending(stores.ledger.checkpointed()) {
            self.changed_files += 1;
            if self.changed_files == MANY_CHANGED {
                let engine = self.engine.clone();
                self.engine.reactor.spawn(async move { _ = settle::settle(&engine).await });
            }
        }
    }

    /// Plans the walk over the next range of a directory's names.
    async fn list(&mut self, path: Vec<u8>, after: Vec<u8>) {
        if path.len() >= MAX_PATH {
            return self.steps.leave_out(&path, Problem::TooDeep);
        }
        let Some(Target { ino, kind: Kind::Dir }) = self.resolve(&path).await else { return };
        let prefix = if path.is_empty() { Vec::new() } else { [&path[..], b"/"].concat() };
        let names = {
            let Stores { metadata, ledger, .. } = &mut *self.engine.stores();
            lookup::names(metadata.held(ino), ledger.checkpointed(), ino, prefix, after)
        };
        if let Some(after) = names.until.clone() {
            self.todo.push(Todo::Dir { path, after });
        }
        for name in names.except.iter().rev() {
            self.todo.push(Todo::Entry([&names.prefix[..], name].concat()));
        }
        self.todo.push(Todo::Walk(Box::new(Task::Walk(names))));
    }

    /// Describes as many of the pinned files as one step takes, or the next part of a large one.
    /// The step carries up to `inline` blocks that the device lacks.
    async fn send_files(&mut self, mut inline: usize) -> Result<bool, Errno> {
        if !self.steps.drained {
            return self.send(Task::Drain, false).await;
        }
        if self.abandons {
            self.abandons = !self.send(Task::Abandon, false).await?;
            return Ok(!self.abandons);
        }
        let engine = self.engine.clone();
        let mut parts = Vec::new();
        let mut room = PART_BLOCKS;
        for (pinned, path) in &self.files {
            let from = self.steps.resume.filter(|_| parts.is_empty()).unwrap_or(FileBlock(0));
            let end = FileBlock::past(pinned.len);
            let blocks = end.0.saturating_sub(from.0).max(1);
            if !parts.is_empty() && (blocks > room || inline == 0) {
                break;
            }
            let Some(part) = pinned.describe(path, from, inline) else {
                break;
            };
            inline -= part.patches.iter().filter(|it| matches!(it.1, Patch::Bytes(_))).count();
            room = if part.to < end { 0 } else { room.saturating_sub(blocks) };
            parts.push(part);
        }
        if parts.is_empty() {
            self.give_up();
            return Ok(true);
        }
        let horizon = {
            let ledger = &engine.stores().ledger;
            Ring::ALL.map(|ring| ledger.published(ring))
        };
        let last = self.todo.peek().is_none() && parts.len() == self.files.len();
        // The drive reads these places before the step ends, and nothing reuses them until then.
        engine.readers.during(0, self.send(Task::Files { horizon, parts }, last)).await
    }

    /// Reports the first file, whose version has been lost, as busy.
    fn give_up(&mut self) {
        let Some((_, path)) = self.files.pop_front() else { return };
        self.engine.stores().query_slots.count_busy_file();
        self.steps.leave_out(&path, Problem::Busy);
        self.abandons = self.steps.resume.is_some();
    }
}

/// The inodes that a query may not take from the tree: those that changed, and the files being
/// rewritten.
fn list_changed(stores: &Stores) -> Vec<Ino> {
    let mut all = Vec::with_capacity(count_changed(stores));
    all.extend(stores.changes.pending().iter().copied().chain(stores.versions.rewritten()));
    all
}

/// The most inodes that [`list_changed`] gives.
fn count_changed(stores: &Stores) -> usize {
    stores.changes.pending().len() + stores.versions.count()
}
