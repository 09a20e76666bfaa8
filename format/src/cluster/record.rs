//! The one value that a cluster keeps in etcd, as JSON. It outlives releases, so the names of its
//! fields are part of the format that `docs/format.md` describes.

use serde::{Deserialize, Serialize};

use super::{Departure, Epoch, Run};
use crate::Ino;

/// The longest chain.
pub const MAX_NODES: usize = 8;
/// The last epoch. Its number is the top of the inode numbers that are given out in it.
pub const MAX_EPOCH: u64 = (Ino::END.0 >> EPOCH_SHIFT) - 1;
const EPOCH_SHIFT: u32 = 40;
const PLACE_SHIFT: u32 = EPOCH_SHIFT - MAX_NODES.ilog2();

/// The chain of one epoch. Its head holds the root lease, by which it hands out all others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// [`Record::VERSION`].
    pub version: u32,
    /// Tells this cluster from every other, whatever their names.
    pub cluster: u64,
    /// Grows by one with each change.
    pub epoch: u64,
    /// The nodes, in the order in which they joined.
    pub chain: Vec<Member>,
    /// The last of them is new in this epoch, and has yet to finish catching up.
    pub joining: bool,
    /// It is the first, whose node may not have recorded the cluster on its device yet.
    pub founding: bool,
    /// The epochs that led to this one and that a device may remember, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub past: Vec<Epoch>,
    /// The nodes that have left the chain, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub departed: Vec<Departure>,
    /// The name of a node whose device may have writes that this chain lacks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disputed_by: Option<String>,
}

/// A node of the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its name, which its certificate bears.
    pub name: String,
    /// Where the others reach it: a host and a port.
    pub address: String,
    /// Its process.
    pub run: Run,
    /// What its superblock says once it has all that was ever acknowledged.
    pub copy: u64,
    /// The bytes that files may fill on its device.
    pub capacity: u64,
}

/// Whether `text` can name a node or a cluster: one label of a DNS name, which starts with a letter.
pub fn is_valid_label(text: &str) -> bool {
    text.len() <= 63
        && text.starts_with(|first: char| first.is_ascii_lowercase())
        && !text.ends_with('-')
        && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

impl Member {
    /// Whether every field is in range.
    pub fn is_valid(&self) -> bool {
        let printable = self.address.bytes().all(|byte| byte.is_ascii_graphic());
        is_valid_label(&self.name) && printable && self.address.len() <= 300 && self.copy != 0
    }
}

impl Record {
    /// The version of the record, which stays when that of the protocol changes.
    pub const VERSION: u32 = 1;

    /// The record with which a cluster is founded.
    pub fn first(cluster: u64, epoch: u64, chain: Vec<Member>) -> Record {
        Record {
            version: Record::VERSION,
            cluster,
            epoch,
            chain,
            joining: false,
            founding: true,
            past: Vec::new(),
            departed: Vec::new(),
            disputed_by: None,
        }
    }

    /// The first epoch of a file system whose inode numbers are all below `next`.
    pub fn first_epoch(next: Ino) -> u64 {
        (next.0 >> EPOCH_SHIFT) + 1
    }

    /// The first inode number of the node at `place`. No other node or epoch has those that follow.
    pub fn first_ino(&self, place: usize) -> Ino {
        Ino(self.epoch << EPOCH_SHIFT | (place as u64) << PLACE_SHIFT)
    }

    /// Where `run` is in the chain.
    pub fn place_of(&self, run: Run) -> Option<usize> {
        self.chain.iter().position(|member| member.run == run)
    }

    /// Whether `run` is new in this epoch.
    pub fn is_joining(&self, run: Run) -> bool {
        self.joining && self.chain.last().is_some_and(|last| last.run == run)
    }

    /// The names of the chain, from its head on.
    pub fn names(&self) -> Vec<&str> {
        self.chain.iter().map(|member| &*member.name).collect()
    }

    /// Whether every field is in range, and no node stands twice.
    pub fn is_valid(&self) -> bool {
        let is_first = |(place, member): (usize, &Member)| {
            self.chain[..place].iter().all(|it| it.name != member.name && it.run != member.run)
        };
        self.version == Record::VERSION
            && self.cluster != 0
            && (1..=MAX_EPOCH).contains(&self.epoch)
            && (1 + usize::from(self.joining)..=MAX_NODES).contains(&self.chain.len())
            && self.chain.iter().all(Member::is_valid)
            && self.chain.iter().enumerate().all(is_first)
            && self.past.iter().all(|it| it.number < self.epoch)
            && self.disputed_by.as_deref().is_none_or(is_valid_label)
    }
}
