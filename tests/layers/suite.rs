//! Checks that imports go one way. It reads the sources as text, and links no csdfs crate.
//!
//! `source` parses a crate into modules and the paths that each one names. `resolve` finds the
//! top-level module that each path leads to, which gives a `graph`. `workspace` asks Cargo for the
//! crates and their dependencies. `rules` judges both kinds of graph, and `planted` proves that
//! each rule can fail.
//!
//! Every library and binary is checked, with all of its features and for every platform. Code under
//! `#[cfg(test)]` is left out, since a unit test may set its subject up from the layers above.

mod graph;
mod planted;
mod resolve;
mod rules;
mod source;
mod workspace;

use std::path::Path;
use std::sync::LazyLock;

use workspace::Workspace;

/// The runtime's layers, from the top down.
const RUNTIME_LAYERS: [&str; 4] = ["session", "tasks", "ops", "store"];
/// The client, the runtime and the drive meet only through `format` and `protocol`.
const INDEPENDENT: [&str; 3] = ["csdfs-libfs", "csdfs-runtime", "csdfs-bdev-csd"];

static CSDFS: LazyLock<Workspace> =
    LazyLock::new(|| Workspace::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")));

fn assert_none(faults: Vec<String>) {
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn no_crate_has_a_circle_among_its_top_level_modules() {
    assert_none(rules::circles(&CSDFS));
}

#[test]
fn the_runtime_imports_only_downwards() {
    assert_none(rules::upward_imports(&CSDFS, "csdfs-runtime", &RUNTIME_LAYERS));
}

#[test]
fn the_client_the_runtime_and_the_drive_do_not_depend_on_one_another() {
    assert_none(rules::dependencies_among(&CSDFS, &INDEPENDENT));
}
