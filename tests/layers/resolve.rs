//! Finds the top-level module that each path leads to.
//!
//! The crate's root counts as a module for the items that it defines. A name that it only passes on
//! belongs to the module that it comes from, and passing it on is no import.

use crate::graph::Graph;
use crate::source::{Crate, Kind, Mention, Segments};

const ROOT: &str = "(root)";

/// The imports among the top-level modules of a crate.
pub fn imports(parsed: &Crate) -> Graph {
    let owner = |path: &[String]| match path.first() {
        Some(top) if parsed.modules.contains_key(&path[..1]) => top.clone(),
        _ => ROOT.into(),
    };
    let mut graph = Graph::default();
    for (module, contents) in &parsed.modules {
        graph.add_node(&owner(module));
        for mention in &contents.mentions {
            if module.is_empty() && mention.kind == Kind::Reexport {
                continue;
            }
            for target in targets(parsed, module, mention) {
                let place = format!("{} names {}", mention.file.display(), mention.path.join("::"));
                graph.add_edge(&owner(module), &owner(&target), place);
            }
        }
    }
    graph
}

/// What a mention stands for in this crate. It can be a module and a function of one name.
fn targets(
    parsed: &Crate,
    module: &[String],
    Mention { path, kind, .. }: &Mention,
) -> Vec<Segments> {
    let global_macro = match &path[..] {
        [name] if *kind == Kind::MacroCall => parsed.macros.get(name),
        [root, name] if root == "crate" && *kind == Kind::MacroCall => parsed.macros.get(name),
        _ => None,
    };
    if let Some(home) = global_macro {
        return vec![home.clone()];
    }
    let mut found = Resolver { parsed, under_way: Vec::new() }.path(module, path);
    // A lone word that is spelled like a module is a variable, and `crate` alone names no item.
    let is_word = path.len() == 1 && !matches!(kind, Kind::Import | Kind::Reexport);
    found.retain(|target| !(target.is_empty() || is_word && parsed.modules.contains_key(target)));
    found
}

struct Resolver<'a> {
    parsed: &'a Crate,
    /// The look-ups that have not returned. Glob imports can lead round in a circle.
    under_way: Vec<(Segments, String)>,
}

impl Resolver<'_> {
    /// The paths from the root that `path` stands for in `module`. Another crate's path has none.
    fn path(&mut self, module: &[String], path: &[String]) -> Vec<Segments> {
        let mut places = vec![module.to_vec()];
        for (at, segment) in path.iter().enumerate() {
            let mut next = Vec::new();
            for place in places {
                match segment.as_str() {
                    "crate" => next.push(Vec::new()),
                    "self" => next.push(place),
                    "super" => next.extend(place.split_last().map(|(_, parent)| parent.to_vec())),
                    _ if at == 0 => next.extend(self.name(&place, segment, module)),
                    _ if place.is_empty() => next.extend(self.name_in_root(segment)),
                    _ => next.push(child(&place, segment)),
                }
            }
            // A path goes on through a module, and not through a function of the same name.
            let is_module = |place: &Segments| self.parsed.modules.contains_key(place);
            if at + 1 < path.len() && next.iter().any(is_module) {
                next.retain(is_module);
            }
            places = next;
        }
        places
    }

    /// A name that the root neither declares nor imports was made by a macro.
    fn name_in_root(&mut self, name: &str) -> Vec<Segments> {
        let found = self.name(&[], name, &[]);
        let is_declared = self.parsed.modules[&[][..]].names.iter().any(|it| it.name == name);
        if !found.is_empty() || is_declared {
            return found;
        }
        vec![child(self.parsed.macros.get(name).map_or(&[], |home| home), name)]
    }

    /// What `name` stands for in `module`, as far as the module `viewer` can see.
    fn name(&mut self, module: &[String], name: &str, viewer: &[String]) -> Vec<Segments> {
        let Some(contents) = self.parsed.modules.get(module) else { return Vec::new() };
        let visible =
            || contents.names.iter().filter(|it| !it.is_private || viewer.starts_with(module));
        let mut found = Vec::new();
        if visible().any(|it| it.name == name && it.import.is_none()) {
            found.push(child(module, name));
        }
        let look_up = (module.to_vec(), name.to_owned());
        if self.under_way.contains(&look_up) {
            return found;
        }
        self.under_way.push(look_up);
        let imports = |name| visible().filter(move |it| it.name == name).flat_map(|it| &it.import);
        for path in imports(name) {
            found.extend(self.path(module, path));
        }
        if !visible().any(|it| it.name == name) {
            for path in imports("*") {
                for source in self.path(module, path) {
                    found.extend(self.name(&source, name, module));
                }
            }
        }
        self.under_way.pop();
        found
    }
}

fn child(module: &[String], name: &str) -> Segments {
    [module, &[name.to_owned()]].concat()
}
