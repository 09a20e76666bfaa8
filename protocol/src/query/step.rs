//! How the runtime steers a query in the drive: by numbered steps, each of which takes a bounded
//! time and gives a bounded reply.

use serde::{Deserialize, Serialize};

use format::{FileBlock, Ino, Pointer};

/// The queries that a drive runs at once.
pub const QUERIES: usize = 64;
/// The most stored blocks that one step takes from [`Task::Files`]. A walk refers larger files to
/// the runtime.
pub const PART_BLOCKS: u64 = 256;

/// One step. A repeat of the last one gets the same [`Progress`] again while the drive has kept that,
/// and is otherwise refused, as an older one is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// Below [`QUERIES`].
    pub slot: u8,
    /// Names the query. A higher one takes the slot from a lower one.
    pub serial: u64,
    /// From 0.
    pub number: u64,
    /// The encoded [`Job`](super::Job), until a step has met no [`Shortage`].
    #[serde(with = "serde_bytes")]
    pub job: Vec<u8>,
    /// Inodes that the tree does not hold as the query is to see them. To these the drive adds
    /// whatever it changes after the first step that meets no [`Shortage`].
    pub changed: Vec<Ino>,
    /// The answers to [`Progress::questions`].
    pub verdicts: Vec<(Access, bool)>,
    /// What to do.
    pub task: Task,
    /// No more work will come, so the totals follow what is under way.
    pub last: bool,
}

/// What a step does, beside scanning what earlier ones have read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// Nothing.
    #[default]
    Drain,
    /// Starts to walk the tree below some names. A walk that is under way rests until this has ended.
    Walk(Names),
    /// Goes on with the latest walk.
    Resume,
    /// Reads files as the runtime describes them. It needs [`Progress::drained`]. The drive may take
    /// only their front, or nothing: [`Progress::finished`] and [`Progress::resume`] say how far it got.
    Files {
        /// For each ring, the transactions published when the patches were made. A tree that holds
        /// a later one is of no use.
        horizon: [u64; 2],
        /// Only the first may continue a file, and only the last may leave one unfinished.
        parts: Vec<Part>,
    },
    /// Forgets the unfinished file.
    Abandon,
    /// Ends the query. This may have any number.
    Cancel,
}

/// A range of the names in a directory that the caller may read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names {
    /// The directory.
    pub dir: Ino,
    /// What goes before a name in the findings: empty, or ending in a slash.
    pub prefix: Vec<u8>,
    /// The range starts after this.
    pub after: Vec<u8>,
    /// Its last name, unless it runs to the end.
    pub until: Option<Vec<u8>>,
    /// The names that the runtime deals with, in order.
    pub except: Vec<Vec<u8>>,
}

/// Consecutive blocks of one version of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    /// The file.
    pub ino: Ino,
    /// Its path in the findings.
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    /// Its length.
    pub len: u64,
    /// The first block.
    pub from: FileBlock,
    /// The block after the last.
    pub to: FileBlock,
    /// A block without a patch is as the tree has it if it lies below this, and is otherwise a hole.
    pub floor: FileBlock,
    /// By ascending block.
    pub patches: Vec<(FileBlock, Patch)>,
}

/// What a block holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Patch {
    /// Zeros.
    Hole,
    /// A piece in a ring or in the main area.
    Stored(Pointer),
    /// These bytes, which the device does not have yet, and then zeros.
    Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
}

/// All that decides who may read a file or go through a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Access {
    /// It is a directory.
    pub dir: bool,
    /// The permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// The reply to a [`Step`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Whole [`Finding`](super::Finding)s, which depend on no earlier ones.
    #[serde(with = "serde_bytes")]
    pub findings: Vec<u8>,
    /// The paths that a walk leaves to the runtime, as changed, large or damaged.
    pub referred: Vec<Vec<u8>>,
    /// A walk cannot go on until it knows which of these the caller may read.
    pub questions: Vec<Access>,
    /// How many of the files that the runtime has described came to their end in this step.
    pub finished: u32,
    /// Once all is drained, the block at which the next of those files goes on, if it has been begun.
    /// That may be a block which the drive has had before.
    pub resume: Option<FileBlock>,
    /// The latest walk has ended.
    pub walked: bool,
    /// All that was read has been scanned.
    pub drained: bool,
    /// The findings have ended, and the slot is free.
    pub ended: bool,
    /// The step has done nothing for want of memory, and no other field has a meaning.
    pub shortage: Option<Shortage>,
}

/// A lack of memory for a step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shortage {
    /// All that the step carried is to be sent again shortly, under the next number.
    Passing,
    /// Waiting will not help, so the query is to be cancelled.
    Lasting,
}

impl Progress {
    /// The memory that it takes.
    pub fn weight(&self) -> usize {
        let paths = self.referred.iter().map(Vec::capacity).sum::<usize>();
        size_of::<Progress>()
            + self.findings.capacity()
            + size_of_val(&self.referred[..])
            + paths
            + size_of_val(&self.questions[..])
    }
}
