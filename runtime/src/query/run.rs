//! One query: what is left to do, and the next step towards it.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use format::query::{PART_BLOCKS, Problem, Progress, Task};
use format::transaction::Ring;
use format::{FileBlock, Kind, MAX_PATH, Target};
use rustix::io::Errno;

use super::steps::Steps;
use super::versions::{self, Pinned};
use super::{changed, lookup};
use crate::engine::Engine;
use crate::sharing::seals;
use crate::{Credentials, OpenFile, reclaim};

/// The caller hears from its query this often, and so can cancel it.
const PATIENCE: Duration = Duration::from_millis(20);
/// The bytes of findings that are worth a reply at once.
const ENOUGH: usize = 64 << 10;
/// Having met this many changed files, a query starts a checkpoint for the sake of the next one.
const MANY_CHANGED: u64 = 1024;

/// A query over a file or a tree. It works only while it is being read, and ends when it is dropped.
pub struct Query {
    engine: Rc<Engine>,
    top: OpenFile,
    who: Credentials,
    steps: Steps,
    /// The last is done first, so it grows with the depth of the tree and not with its size.
    todo: Vec<Todo>,
    /// The files to describe to the drive, each with its path, and the next block of the first.
    files: VecDeque<(Pinned, Vec<u8>)>,
    from: FileBlock,
    changed_files: u64,
}

enum Todo {
    /// Whatever has this path.
    Entry(Vec<u8>),
    /// The names in a directory that sort after `after`.
    Dir { path: Vec<u8>, after: Vec<u8> },
    /// The drive's latest walk.
    Resume,
}

impl Query {
    pub(crate) async fn start(
        engine: Rc<Engine>,
        top: OpenFile,
        who: &Credentials,
        job: &[u8],
    ) -> Result<Query, Errno> {
        let mut steps = Steps::new(engine.clone(), who.uid, job.to_vec())?;
        crate::replica::barrier(&engine).await?;
        seals::catch_up(&engine).await?;
        if top.kind() == Kind::Dir {
            // The drive watches its commits from this step on, so the list that follows leaves no gap.
            steps.send(Task::Drain, false).await?;
            steps.changed = changed::all(&engine.state());
        }
        let (todo, (files, from, changed_files)) =
            (vec![Todo::Entry(Vec::new())], Default::default());
        Ok(Query { engine, top, who: who.clone(), steps, todo, files, from, changed_files })
    }

    /// Works for a short while, and gives up to `most` more bytes of the stream of
    /// [`Finding`](format::query::Finding)s. There may be none yet.
    pub async fn read(&mut self, most: usize) -> Result<Vec<u8>, Errno> {
        let reactor = self.engine.reactor.clone();
        let deadline = reactor.now() + PATIENCE;
        while !self.steps.ended && self.steps.waiting() < ENOUGH && reactor.now() < deadline {
            self.advance().await?;
            reactor.breathe().await;
        }
        Ok(self.steps.take(most))
    }

    /// Whether the whole stream has been read.
    pub fn has_ended(&self) -> bool {
        self.steps.ended && self.steps.waiting() == 0
    }

    async fn advance(&mut self) -> Result<(), Errno> {
        let has_room = self.files.len() < 64 && self.from == FileBlock(0);
        let gathers = has_room && matches!(self.todo.last(), Some(Todo::Entry(_)));
        if !self.files.is_empty() && !gathers {
            return self.send_files().await;
        }
        match self.todo.pop() {
            Some(Todo::Entry(path)) => self.enter(path).await,
            Some(Todo::Dir { path, after }) => self.walk(path, after).await?,
            Some(Todo::Resume) => self.send(Task::Resume, false).await.map(drop)?,
            None => self.send(Task::Drain, true).await.map(drop)?,
        }
        Ok(())
    }

    async fn send(&mut self, task: Task, last: bool) -> Result<Progress, Errno> {
        let walks = matches!(task, Task::Walk(_) | Task::Resume);
        let mut progress = self.steps.send(task, last).await?;
        let like = self.top.stat().attrs;
        let judge = |access| (access, lookup::judge(&self.who, access, like));
        self.steps.verdicts.extend(progress.questions.drain(..).map(judge));
        self.todo.extend((walks && !progress.walked).then_some(Todo::Resume));
        self.todo.extend(progress.referred.drain(..).rev().map(Todo::Entry));
        Ok(progress)
    }

    /// What is at `path`, which stays cached until the next `await`. One that has gone is passed over.
    async fn resolve(&mut self, path: &[u8]) -> Option<Target> {
        let top = Target { ino: self.top.ino(), kind: self.top.kind() };
        let problem =
            match self.engine.run(|state| lookup::resolve(state, &self.who, top, path)).await {
                Ok(target) => return Some(target),
                Err(Errno::NOENT) => return None,
                Err(Errno::ACCESS) => Problem::Denied,
                Err(_) => Problem::Damaged,
            };
        self.steps.leave_out(path, problem);
        None
    }

    async fn enter(&mut self, path: Vec<u8>) {
        let Some(Target { ino, kind }) = self.resolve(&path).await else { return };
        if kind == Kind::Dir {
            return self.todo.push(Todo::Dir { path, after: Vec::new() });
        }
        self.files.push_back((Pinned::latest(self.engine.clone(), ino), path));
        let state = &mut *self.engine.state();
        state.seats.counts.pinned_files += 1;
        if changed::is_pending(state.cache.held(ino), state.ledger.checkpointed()) {
            self.changed_files += 1;
            if self.changed_files == MANY_CHANGED {
                let engine = self.engine.clone();
                self.engine.reactor.spawn(async move { _ = reclaim::settle(&engine).await });
            }
        }
    }

    async fn walk(&mut self, path: Vec<u8>, after: Vec<u8>) -> Result<(), Errno> {
        if path.len() >= MAX_PATH {
            self.steps.leave_out(&path, Problem::TooDeep);
            return Ok(());
        }
        let Some(Target { ino, kind: Kind::Dir }) = self.resolve(&path).await else {
            return Ok(());
        };
        let prefix = if path.is_empty() { Vec::new() } else { [&path[..], b"/"].concat() };
        let names = lookup::names(&mut self.engine.state(), ino, prefix, after);
        self.todo.extend(names.until.clone().map(|after| Todo::Dir { path, after }));
        let changed = names.except.iter().rev().map(|name| [&names.prefix[..], name].concat());
        self.todo.extend(changed.map(Todo::Entry));
        self.send(Task::Walk(names), false).await.map(drop)
    }

    /// Describes as many of the pinned files as one step takes, or the next part of a large one.
    async fn send_files(&mut self) -> Result<(), Errno> {
        if !self.steps.drained {
            return self.send(Task::Drain, false).await.map(drop);
        }
        let (engine, mut parts, mut room) = (self.engine.clone(), Vec::new(), PART_BLOCKS);
        for (pinned, path) in &self.files {
            let from = if parts.is_empty() { self.from } else { FileBlock(0) };
            let blocks = (FileBlock::past(pinned.len).0 - from.0).max(1);
            if !parts.is_empty() && blocks > room {
                break;
            }
            let Some(part) = versions::describe(&mut engine.state(), pinned, path, from) else {
                break;
            };
            parts.push(part);
            room = room.saturating_sub(blocks);
        }
        let (count, Some(last)) = (parts.len(), parts.last()) else { return self.give_up().await };
        let (end, horizon) = (FileBlock::past(last.len), {
            let ledger = &engine.state().ledger;
            Ring::ALL.map(|ring| ledger.ring(ring).published)
        });
        let last = self.todo.is_empty() && count == self.files.len();
        // The drive reads these places before the step ends, and nothing reuses them until then.
        let step = self.send(Task::Files { horizon, parts }, last);
        if let Some(reached) = engine.readers.during(0, step).await?.reached {
            self.from = if reached < end { reached } else { FileBlock(0) };
            self.files.drain(..count - usize::from(reached < end));
        }
        Ok(())
    }

    /// Reports the first file, whose version has been lost, as busy.
    async fn give_up(&mut self) -> Result<(), Errno> {
        let Some((_, path)) = self.files.pop_front() else { return Ok(()) };
        self.engine.state().seats.counts.busy_files += 1;
        self.steps.leave_out(&path, Problem::Busy);
        if std::mem::take(&mut self.from) > FileBlock(0) {
            self.send(Task::Abandon, false).await?;
        }
        Ok(())
    }
}
