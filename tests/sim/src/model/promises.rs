//! Whether a tree found after a crash is one that the promises allow.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use format::{BLOCK, BLOCK_BYTES, Kind};

use super::node::{Id, Node};
use super::{Model, Step};
use crate::op::{Block, Meta, Text};
use crate::tree::{Seen, Tree};

/// Checks the part of `tree` under `home` against a crash during the operation `step`.
///
/// The namespace must be the one after some operation no older than the last acknowledged sync.
/// Each block, length and set of attributes must be one that its file had, no older than the last
/// acknowledged fsync of it, or the last rename in that namespace that put it over another file.
pub fn admit(model: &Model, home: &Text, step: Step, tree: &Tree) -> Result<(), String> {
    let id = model.find(home).expect("a workload leaves its home in place");
    let ino = tree.find(home).ok_or_else(|| format!("{home:?} is gone"))?;
    let window = *model.names_synced.at(step - 1)..=step;
    let (mut wrong_names, mut wrong_contents) = (None, None);
    for &names in model.renamed.during(&window) {
        let mut pairing = Pairing { model, tree, names, pairs: BTreeMap::new() };
        if let Err(fault) = pairing.pair(home, id, ino) {
            wrong_names =
                Some(format!("no namespace of steps {window:?} fits; the oldest: {fault}"));
            continue;
        }
        let checked = pairing.pairs.iter().try_for_each(|(id, (ino, path))| {
            let node = &model.nodes[id];
            let synced = node.synced.at(step - 1).max(model.all_synced.at(step - 1));
            let window = *synced.max(node.replaced.at(names))..=step;
            contents(node, &tree.nodes[ino], &window)
                .map_err(|fault| format!("in steps {window:?}, {path:?} never had {fault}"))
        });
        let Err(fault) = checked else { return Ok(()) };
        wrong_contents = Some(fault);
    }
    Err(wrong_contents.or(wrong_names).expect("a window holds at least one namespace"))
}

/// As [`admit`], where every change is durable on return: the tree must be, in every respect, the
/// one from just before the operation `step` or the one from just after it.
pub fn admit_exactly(model: &Model, home: &Text, step: Step, tree: &Tree) -> Result<(), String> {
    let id = model.find(home).expect("a workload leaves its home in place");
    let ino = tree.find(home).ok_or_else(|| format!("{home:?} is gone"))?;
    let is_after = |step| {
        let mut pairing = Pairing { model, tree, names: step, pairs: BTreeMap::new() };
        pairing.pair(home, id, ino)?;
        pairing.pairs.iter().try_for_each(|(id, (ino, path))| {
            contents(&model.nodes[id], &tree.nodes[ino], &(step..=step))
                .map_err(|fault| format!("{path:?} did not have {fault}"))
        })
    };
    is_after(step - 1).or_else(|before| {
        is_after(step).map_err(|after| format!("before step {step}, {before}; after it, {after}"))
    })
}

/// Matches nodes with inodes, in the namespace just after the step `names`.
struct Pairing<'a> {
    model: &'a Model,
    tree: &'a Tree,
    names: Step,
    pairs: BTreeMap<Id, (u64, Text)>,
}

impl Pairing<'_> {
    fn pair(&mut self, path: &Text, id: Id, ino: u64) -> Result<(), String> {
        let (node, seen) = (&self.model.nodes[&id], &self.tree.nodes[&ino]);
        // A tree has as many names as each link count says, so equal counts make this one-to-one.
        if self.pairs.insert(id, (ino, path.clone())).is_some_and(|other| other.0 != ino) {
            return Err(format!("{path:?} has parted from its hard link"));
        }
        let expected = (node.kind, *node.nlink.at(self.names), &node.target);
        let found = (seen.stat.attrs.kind, seen.stat.attrs.nlink, &seen.target);
        if found != expected {
            return Err(format!("{path:?} is {found:?} instead of {expected:?}"));
        }
        if seen.xattrs != *node.xattrs.at(self.names) {
            return Err(format!(
                "{path:?} has wrong extended attributes: {:?}",
                seen.xattrs.keys()
            ));
        }
        let mut count = 0;
        for (name, id) in node.entries_at(self.names) {
            let path = path.join(name);
            let ino = seen.entries.get(name).ok_or_else(|| format!("{path:?} is missing"))?;
            self.pair(&path, id, *ino)?;
            count += 1;
        }
        if count != seen.entries.len() {
            return Err(format!("{path:?} has too many entries: {:?}", seen.entries.keys()));
        }
        Ok(())
    }
}

fn contents(node: &Node, seen: &Seen, window: &RangeInclusive<Step>) -> Result<(), String> {
    let (meta, len) = (Meta::of(&seen.stat.attrs), seen.stat.size.len);
    if !node.meta.during(window).any(|had| *had == meta) {
        return Err(format!("{meta:?}"));
    }
    if node.kind == Kind::File && !node.len.during(window).any(|had| *had == len) {
        return Err(format!("the length {len}"));
    }
    if let Some(index) = seen.blocks.keys().find(|index| !node.blocks.contains_key(index)) {
        return Err(format!("any data in block {index}"));
    }
    for (index, history) in node.blocks.range(..len.div_ceil(BLOCK_BYTES)) {
        let visible = (len - index * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
        let found = seen.blocks.get(index);
        let same = |had: &Option<Block>| bytes(had.as_ref())[..visible] == bytes(found)[..visible];
        if !history.during(window).any(same) {
            let age =
                if history.during(&(0..=*window.end())).any(same) { "old" } else { "strange" };
            let what = if found.is_some() { "bytes" } else { "zeros" };
            return Err(format!("the {age} {what} of block {index}, with the length {len}"));
        }
    }
    Ok(())
}

fn bytes(block: Option<&Block>) -> &[u8; BLOCK] {
    block.map_or(&[0; BLOCK], |block| block)
}
