//! The three rules. Each gives one message for each fault that it finds.

use crate::graph::Graph;
use crate::workspace::Workspace;

/// Finds the circles among the top-level modules of every library and binary.
pub fn circles(workspace: &Workspace) -> Vec<String> {
    let mut faults = Vec::new();
    for (package, imports) in workspace.crates() {
        for circle in imports.circles() {
            faults.push(format!("{package} has an import circle: {}", imports.describe(&circle)));
        }
    }
    faults
}

/// Finds where one of the `layers` of `package`, given from the top down, reaches a higher one,
/// directly or through other modules.
pub fn upward_imports(workspace: &Workspace, package: &str, layers: &[&str]) -> Vec<String> {
    let Some((_, imports)) = workspace.crates().find(|(name, _)| *name == package) else {
        return vec![format!("there is no package {package}")];
    };
    let mut faults = missing(imports, layers, &format!("{package} has no module"));
    for (depth, lower) in layers.iter().enumerate() {
        for route in layers[..depth].iter().filter_map(|higher| imports.route(lower, higher)) {
            faults.push(format!("{package} imports upwards: {}", imports.describe(&route)));
        }
    }
    faults
}

/// Finds where one of `packages` depends on another, directly or through other packages.
pub fn dependencies_among(workspace: &Workspace, packages: &[&str]) -> Vec<String> {
    let graph = workspace.dependencies();
    let mut faults = missing(graph, packages, "there is no package");
    for from in packages {
        for route in packages.iter().filter_map(|to| graph.route(from, to)) {
            faults.push(format!("forbidden dependency: {}", graph.describe(&route)));
        }
    }
    faults
}

/// A rule about something that has been renamed must fail, or it would pass for ever.
fn missing(graph: &Graph, nodes: &[&str], complaint: &str) -> Vec<String> {
    let absent = nodes.iter().filter(|node| !graph.contains(node));
    absent.map(|node| format!("{complaint} {node}")).collect()
}
