//! One node of a cluster.

use std::ops::{Deref, DerefMut};

use serde_json::Value;

use crate::logs::Logs;
use crate::process::is_root;
use crate::runtime::Runtime;
use crate::sandbox::Sandbox;

/// A runtime whose `flags` leave out those of the cluster, which its `Cluster` adds at each start.
pub struct Node(Runtime);

impl Node {
    pub(super) fn blank() -> Node {
        let node = Node(Runtime::new(Sandbox::new(), "--device image"));
        node.wipe();
        node
    }

    /// Gives it a new, empty file system.
    pub fn wipe(&self) {
        self.sandbox.ok("mkfs image --size 256M --staging 4M --journal 8M --metadata 32M --force");
        // Its persistent logs would be another file system's.
        self.logs().into_iter().for_each(Logs::clear);
    }

    /// The `cluster` of its status, or null while it does not answer.
    pub fn status(&self) -> Value {
        let operator = libfs::frontend::connect_operator(&self.sandbox.socket());
        let Ok(text) = operator.and_then(|it| it.status_json()) else { return Value::Null };
        serde_json::from_str::<Value>(&text).unwrap()["cluster"].take()
    }

    /// A number in [`Node::status`].
    #[track_caller]
    pub fn figure(&self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    /// The values of the metrics that are named `csdfs_cluster_` and each of `names`.
    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        let page = self.sandbox.metrics();
        names.map(|name| {
            let (_, rest) = page.split_once(&format!("\ncsdfs_cluster_{name} ")).expect(name);
            rest.lines().next().unwrap().parse().unwrap()
        })
    }

    /// Unmounts it. If the test runs as root, that breaks the mount's open files too.
    pub fn force_unmount(&self) {
        let unmount =
            if is_root() { "umount --force --lazy --no-canonicalize" } else { "fusermount3 -uz" };
        self.sandbox.shell(&format!("{unmount} \"$PWD/mnt\""));
    }

    /// Ends it with SIGKILL. Unlike another runtime, a node may have ended by itself.
    pub fn kill(&mut self) {
        self.process = None;
    }
}

impl Deref for Node {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        &self.0
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Runtime {
        &mut self.0
    }
}
