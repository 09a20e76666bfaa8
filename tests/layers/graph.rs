//! A directed graph of modules or packages, which remembers where each edge was found.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

#[derive(Default)]
pub struct Graph {
    /// For each node, the nodes that it leads to, and the first place where it does.
    edges: BTreeMap<String, BTreeMap<String, String>>,
}

impl Graph {
    pub fn add_node(&mut self, node: &str) {
        self.edges.entry(node.into()).or_default();
    }

    /// Adds an edge, unless it leads from a node to itself.
    pub fn add_edge(&mut self, from: &str, to: &str, place: String) {
        if from != to {
            self.add_node(to);
            self.edges.entry(from.into()).or_default().entry(to.into()).or_insert(place);
        }
    }

    pub fn contains(&self, node: &str) -> bool {
        self.edges.contains_key(node)
    }

    /// The nodes of a shortest route that has at least one edge, both ends included.
    pub fn route<'a>(&'a self, from: &'a str, to: &str) -> Option<Vec<&'a str>> {
        let mut seen = BTreeSet::new();
        let mut routes = VecDeque::from([vec![from]]);
        while let Some(route) = routes.pop_front() {
            for next in self.edges.get(*route.last()?)?.keys() {
                let longer = [&route[..], &[next]].concat();
                if next == to {
                    return Some(longer);
                }
                if seen.insert(next) {
                    routes.push_back(longer);
                }
            }
        }
        None
    }

    /// Short circles that between them pass through every node that lies on a circle.
    pub fn circles(&self) -> Vec<Vec<&str>> {
        let mut circles: Vec<Vec<&str>> = Vec::new();
        for node in self.edges.keys() {
            if !circles.iter().any(|circle| circle.contains(&node.as_str())) {
                circles.extend(self.route(node, node));
            }
        }
        circles
    }

    /// A route on one line, and then each of its edges with its place.
    pub fn describe(&self, route: &[&str]) -> String {
        let mut text = route.join(" -> ");
        for (&from, &to) in route.iter().zip(&route[1..]) {
            text += &format!("\n    {from} -> {to}: {}", self.edges[from][to]);
        }
        text
    }
}
