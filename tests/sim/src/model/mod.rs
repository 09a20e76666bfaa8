//! The reference model: what Linux would do, with a memory of every state on the way.
//!
//! It shares no logic with the runtime. Where several errors apply it gives them all, because
//! POSIX lets an implementation report any.

mod access;
mod files;
mod history;
mod names;
mod node;
mod promises;
mod resolve;

use std::collections::{BTreeMap, BTreeSet};

use format::{BLOCK_BYTES, Ino};
use runtime::Errno;

use crate::op::{Meta, Op, Reply, SLOTS, Text, User};
use crate::tree::Tree;
use history::History;
pub use history::Step;
use node::{Id, Node};
pub use promises::{admit, admit_exactly};

const ROOT: Id = Ino::ROOT.0;

/// A result, or the errors of which one must be reported.
pub type Expected<T = Reply> = Result<T, Vec<Errno>>;

fn refuse<const N: usize>(reasons: [(bool, Errno); N]) -> Expected<()> {
    let errors: Vec<_> = reasons.iter().filter(|reason| reason.0).map(|reason| reason.1).collect();
    if errors.is_empty() { Ok(()) } else { Err(errors) }
}

#[derive(Clone, Copy)]
struct Descriptor {
    id: Id,
    read: bool,
    write: bool,
    by_root: bool,
}

pub struct Model {
    nodes: BTreeMap<Id, Node>,
    slots: [Option<Descriptor>; SLOTS],
    step: Step,
    /// The step of the last change of the namespace.
    renamed: History<Step>,
    /// The step of the last acknowledged sync of anything, which covers the namespace.
    names_synced: History<Step>,
    /// The step of the last acknowledged sync of everything.
    all_synced: History<Step>,
}

impl Model {
    /// A model of a file system that durably holds `tree`.
    pub fn of(tree: &Tree) -> Model {
        let nodes = tree.nodes.iter().map(|(&ino, seen)| {
            let attrs = seen.stat.attrs;
            let mut node = Node::new(attrs.kind, Meta::of(&attrs), attrs.parent.0);
            (node.nlink, node.len) = (History::new(attrs.nlink), History::new(seen.stat.size.len));
            (node.target, node.xattrs) = (seen.target.clone(), History::new(seen.xattrs.clone()));
            let blocks =
                seen.blocks.iter().map(|(&at, block)| (at, History::new(Some(block.clone()))));
            node.blocks = blocks.collect();
            let entries = seen.entries.iter();
            node.entries =
                entries.map(|(name, &id)| (name.clone(), History::new(Some(id)))).collect();
            (ino, node)
        });
        let (slots, step, renamed, names_synced, all_synced) = Default::default();
        Model { nodes: nodes.collect(), slots, step, renamed, names_synced, all_synced }
    }

    /// Does `op` as `step`, and says what the file system must answer.
    pub fn apply(&mut self, step: Step, op: &Op) -> Expected {
        self.step = step;
        match op {
            Op::Open(slot, who, path, how) => {
                self.slots[*slot] = None;
                self.slots[*slot] = Some(files::open(self, &who.credentials(), path, *how)?);
            }
            Op::Close(slot) => self.slots[*slot] = None,
            Op::File(slot, op) => return files::apply(self, *slot, op),
            Op::Path(who, path, op) => return names::apply(self, &who.credentials(), path, op),
            Op::Sync => {
                self.all_synced.set(step, step);
                self.names_synced.set(step, step);
            }
            Op::Checkpoint | Op::Collect | Op::Idle(_) => {}
        }
        Ok(Reply::Done)
    }

    /// The last step that was applied. One that the device had no room for is not.
    pub fn step(&self) -> Step {
        self.step
    }

    /// The length of the file in `slot`, if it is open.
    pub fn len(&self, slot: usize) -> Option<u64> {
        self.slots[slot].map(|descriptor| *self.nodes[&descriptor.id].len.now())
    }

    /// How much data the files hold that are under `home` or open.
    pub fn live_bytes(&self, home: &Text) -> u64 {
        let open = self.slots.iter().flatten().map(|descriptor| descriptor.id);
        let mut pending: Vec<Id> = open.chain(self.find(home)).collect();
        let (mut visited, mut blocks) = (BTreeSet::new(), 0);
        while let Some(id) = pending.pop() {
            if visited.insert(id) {
                let node = &self.nodes[&id];
                blocks += node.blocks.values().filter(|block| block.now().is_some()).count();
                pending.extend(node.entries_at(Step::MAX).map(|(_, id)| id));
            }
        }
        blocks as u64 * BLOCK_BYTES
    }

    fn find(&self, dir: &Text) -> Option<Id> {
        resolve::existing(self, &User::Root.credentials(), &dir.join(&".".into()), true).ok()
    }

    /// The names in the directory at `path`, each with whether it is a directory.
    pub fn list(&self, path: &Text) -> Vec<(&Text, bool)> {
        let Some(dir) = self.find(path) else { return Vec::new() };
        let entries = self.nodes[&dir].entries_at(Step::MAX);
        entries.map(|(name, id)| (name, self.nodes[&id].is_dir())).collect()
    }

    fn node(&mut self, id: Id) -> &mut Node {
        self.nodes.get_mut(&id).expect("nodes are never removed")
    }
}
