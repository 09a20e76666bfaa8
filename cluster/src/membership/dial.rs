//! Keeping the links up. A node calls those before it in the chain, or all if it is not in that.

use format::cluster::{Member, Run};
use rustc_hash::{FxHashMap, FxHashSet};

use super::heartbeat;
use crate::net::{Greeted, Greeter};
use crate::node::Node;

#[derive(Default)]
pub struct Dialler {
    /// There is one once the cluster's id is known.
    pub greeter: Option<Greeter>,
    calling: FxHashSet<Run>,
    /// Why the last call to each failed.
    pub errors: FxHashMap<Run, String>,
}

pub fn missing(node: &Node) {
    let membership = &mut *node.membership.borrow_mut();
    let chain = membership.record().map(|record| record.chain.clone()).unwrap_or_default();
    let Dialler { greeter: Some(greeter), calling, errors } = &mut membership.dialler else {
        return;
    };
    errors.retain(|run, _| chain.iter().any(|member| member.run == *run));
    // Whoever had this node's address before it is gone.
    let is_missing =
        |it: &Member| it.address != node.config.address && !node.net.borrow().is_up(it.run);
    for member in chain.into_iter().take_while(|it| it.run != node.run).filter(is_missing) {
        let run = member.run;
        if !calling.contains(&run) && greeter.dial(member).is_ok() {
            calling.insert(run);
        }
    }
}

pub fn dialled(node: &Node, peer: Run, outcome: Result<Vec<Greeted>, String>) {
    node.membership.borrow_mut().dialler.calling.remove(&peer);
    match outcome {
        Ok(both) => {
            both.into_iter().for_each(|greeted| node.net.borrow_mut().add(greeted));
            heartbeat::send(node);
        }
        Err(error) => drop(node.membership.borrow_mut().dialler.errors.insert(peer, error)),
    }
}
