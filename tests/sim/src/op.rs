//! The operations of a workload, and what they answer.

use std::time::Duration;

use format::{Attrs, BLOCK, Kind, Open, SetAttrs, Stat, Time};
use runtime::Credentials;

/// Workloads keep their open files in this many numbered slots.
pub const SLOTS: usize = 6;

/// The bytes of one block of a file.
pub type Block = std::rc::Rc<[u8; BLOCK]>;

/// Extended attributes, by name.
pub type Xattrs = std::collections::BTreeMap<Text, Vec<u8>>;

/// A path or a name, which prints as text.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text(pub Vec<u8>);

impl std::fmt::Debug for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}

impl From<&str> for Text {
    fn from(text: &str) -> Text {
        Text(text.into())
    }
}

impl Text {
    pub fn join(&self, name: &Text) -> Text {
        Text([&self.0[..], b"/", &name.0].concat())
    }
}

/// A caller. Bob is also in Alice's group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum User {
    Root,
    Alice,
    Bob,
}

impl User {
    pub fn credentials(self) -> Credentials {
        match self {
            User::Root => Credentials { uid: 0, gid: 0, groups: vec![] },
            User::Alice => Credentials { uid: 1000, gid: 1000, groups: vec![] },
            User::Bob => Credentials { uid: 1001, gid: 1001, groups: vec![1000] },
        }
    }
}

/// Bytes that are never zero and that no other write repeats.
#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub len: usize,
    pub seed: u64,
}

impl Data {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len.next_multiple_of(8)];
        let mut word = fastrand::Rng::with_seed(self.seed).u64(..);
        for chunk in bytes.as_chunks_mut().0 {
            word = word.wrapping_add(0x9e37_79b9_7f4a_7c15);
            *chunk = (word | 0x0101_0101_0101_0101).to_le_bytes();
        }
        bytes.truncate(self.len);
        bytes
    }
}

#[derive(Clone, Debug)]
pub enum Op {
    /// Closes what the slot held, and then opens.
    Open(usize, User, Text, Open),
    Close(usize),
    File(usize, FileOp),
    Path(User, Text, PathOp),
    Sync,
    Checkpoint,
    Collect,
    Idle(Duration),
}

#[derive(Clone, Debug)]
pub enum FileOp {
    Read(u64, usize),
    Write(Option<u64>, Data),
    SetLen(u64),
    /// Within one block, or of whole blocks within one chunk, so that it is atomic.
    Punch(u64, u64),
    /// Sets or removes an extended attribute, as root.
    SetXattr(Text, Option<Data>),
    Xattrs,
    SetAttrs(User, SetAttrs),
    Stat,
    /// Lists the whole directory, this many entries to a call.
    List(usize),
    Sync,
}

#[derive(Clone, Debug)]
pub enum PathOp {
    Stat { follow: bool },
    SetAttrs { follow: bool, set: SetAttrs },
    ReadLink,
    Mkdir(u16),
    Symlink(Text),
    LinkAs(Text),
    RenameTo(Text),
    SwapWith(Text),
    Unlink,
    Rmdir,
}

impl Op {
    /// Whether success would change what a later operation sees.
    pub fn changes(&self) -> bool {
        match self {
            Op::Open(..) => true,
            Op::File(_, op) => !matches!(
                op,
                FileOp::Read(..) | FileOp::Stat | FileOp::List(_) | FileOp::Xattrs | FileOp::Sync
            ),
            Op::Path(_, _, op) => !matches!(op, PathOp::Stat { .. } | PathOp::ReadLink),
            _ => false,
        }
    }

    /// Whether a full device may refuse it. Deleting, shrinking and syncing always work.
    pub fn takes_space(&self) -> bool {
        use PathOp::{LinkAs, Mkdir, RenameTo, Symlink};
        matches!(
            self,
            Op::Open(.., Open { create: true, .. })
                | Op::File(_, FileOp::Write(..) | FileOp::SetXattr(_, Some(_)))
                | Op::File(_, FileOp::Punch(_, ..format::BLOCK_BYTES))
                | Op::Path(_, _, Mkdir(_) | Symlink(_) | LinkAs(_) | RenameTo(_))
        )
    }
}

/// The attributes that a model can predict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Meta {
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// `None` for a time that came from the clock.
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
}

impl Meta {
    /// The simulated clock stays within these seconds, and workloads set only times outside them.
    pub const CLOCK: std::ops::Range<i64> = 0..1 << 30;

    pub fn of(attrs: &Attrs) -> Meta {
        let set = |time: Time| (!Meta::CLOCK.contains(&time.secs)).then_some(time);
        let Attrs { mode, uid, gid, atime, mtime, .. } = *attrs;
        Meta { mode, uid, gid, atime: set(atime), mtime: set(mtime) }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Offset(u64),
    Bytes(Vec<u8>),
    Stat { kind: Kind, nlink: u32, len: u64, meta: Meta },
    Names(Vec<(Text, Kind)>),
    Xattrs(Xattrs),
}

impl Reply {
    pub fn of(Stat { attrs, size, .. }: Stat) -> Reply {
        Reply::Stat { kind: attrs.kind, nlink: attrs.nlink, len: size.len, meta: Meta::of(&attrs) }
    }

    /// Says how this differs from `expected`, without printing whole buffers.
    pub fn contrast(&self, expected: &Reply) -> String {
        let (Reply::Bytes(got), Reply::Bytes(expected)) = (self, expected) else {
            return format!("{self:?} instead of {expected:?}");
        };
        let wrong = got.iter().zip(expected).position(|(got, expected)| got != expected);
        let wrong = wrong.map(|at| (at, got[at], expected[at]));
        format!("{} bytes for {}; first (at, got, expected): {wrong:?}", got.len(), expected.len())
    }
}
