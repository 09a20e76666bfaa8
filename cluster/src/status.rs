//! What a node has to say for `csdfs status`.

use format::cluster::Member;
use protocol::cluster::status::{Cluster, Peer, Stage};

use crate::membership::history;
use crate::node::Node;

pub fn of(node: &Node) -> Cluster {
    let (membership, chain, standing) =
        (node.membership.borrow(), node.chain.borrow(), node.replica.standing());
    let (state, reason) = match () {
        () if !membership.has_served => (Stage::Joining, membership.awaits.clone()),
        () if !standing.active => (Stage::Fenced, Some("the chain is changing".into())),
        () if !standing.serves() => {
            (Stage::Fenced, Some("some node of the chain does not answer".into()))
        }
        () if !standing.writable => {
            (Stage::ReadOnly, Some("the chain is shorter than --min-copies".into()))
        }
        () => (Stage::Serving, membership.record().and_then(history::disputed)),
    };
    let peer = |Member { name, address, run, .. }: &Member| Peer {
        name: name.clone(),
        address: address.clone(),
        lag_bytes: chain.lag_of(*run),
    };
    let record = membership.record();
    Cluster {
        name: node.config.cluster.clone(),
        node: node.config.node.clone(),
        state,
        reason,
        epoch: record.map_or(0, |record| record.epoch),
        chain: record.iter().flat_map(|record| &record.chain).map(peer).collect(),
        min_copies: node.config.min_copies as u64,
        lag_bytes: node.replica.lag(),
        leases: node.replica.lease_count() as u64,
        compressors: chain.compressor.as_ref().map_or(0, |it| it.workers() as u64),
        etcd_error: membership.etcd_error.clone(),
        counts: *node.counts.borrow(),
    }
}
