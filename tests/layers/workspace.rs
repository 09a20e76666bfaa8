//! The crates of a workspace and their dependencies, as `cargo metadata` lists them.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::graph::Graph;
use crate::{resolve, source};

/// The kinds of Cargo target that are not part of what a package builds for its users.
const SKIPPED_KINDS: [&str; 4] = ["test", "bench", "example", "custom-build"];

pub struct Workspace {
    /// The package of each library and binary, and the imports among its top-level modules.
    crates: Vec<(String, Graph)>,
    dependencies: Graph,
}

impl Workspace {
    pub fn read(directory: &Path) -> Workspace {
        let metadata = metadata(directory);
        let top = Path::new(text(&metadata["workspace_root"]));
        let relative = |path| Path::new(text(path)).strip_prefix(top).unwrap();
        let mut workspace = Workspace { crates: Vec::new(), dependencies: Graph::default() };
        for package in list(&metadata["packages"]) {
            let name = text(&package["name"]);
            for target in list(&package["targets"]) {
                if !SKIPPED_KINDS.contains(&text(&target["kind"][0])) {
                    let parsed = source::read(top, relative(&target["src_path"]));
                    workspace.crates.push((name.into(), resolve::imports(&parsed)));
                }
            }
            workspace.dependencies.add_node(name);
            for dependency in list(&package["dependencies"]).filter(|it| it["kind"] != "dev") {
                let manifest = relative(&package["manifest_path"]).display().to_string();
                workspace.dependencies.add_edge(name, text(&dependency["name"]), manifest);
            }
        }
        workspace
    }

    pub fn crates(&self) -> impl Iterator<Item = (&str, &Graph)> {
        self.crates.iter().map(|(package, imports)| (package.as_str(), imports))
    }

    /// The dependencies of each package, optional ones included and those of its tests left out.
    pub fn dependencies(&self) -> &Graph {
        &self.dependencies
    }
}

fn metadata(directory: &Path) -> Value {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--format-version=1", "--no-deps", "--offline"]).current_dir(directory);
    let output = cargo.output().expect("cannot run cargo");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}
