//! The frames on a connection between two nodes: `length (4) | checksum (4) | postcard | payload`.

use serde::{Deserialize, Serialize};

use super::VERSION;
use super::catch_up::{Answer, Ask};
use super::change::MAX_CHUNK;
use format::Reader;
use format::cluster::{Epoch, MAX_NODES, Run, is_valid_label};
use format::{Ino, MAX_FILE_SIZE, Malformed, checksum};

/// The most bytes that follow a frame's length and checksum.
const MAX_FRAME: usize = 4 << 20;
/// The most inodes in one request for leases.
const MAX_WANTS: usize = 4096;
const MAGIC: [u8; 8] = *b"csdfs-cl";

/// One of the two connections between two nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// For heartbeats, leases, locks, and the small chunks that an `fsync` waits for.
    Urgent,
    /// For all other chunks, and for catching up.
    Bulk,
}

/// What each end sends first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The sender's version. It and the magic number keep their places in every version.
    pub version: u32,
    /// The id of its cluster.
    pub cluster: u64,
    /// Its process.
    pub run: Run,
    /// What the connection is for.
    pub lane: Lane,
    /// Its name.
    pub name: String,
}

impl Hello {
    /// Encoded bytes.
    pub const LEN: usize = 96;

    /// Encodes it. The name is padded with zeros.
    pub fn encode(&self) -> Vec<u8> {
        let (version, cluster) = (self.version.to_le_bytes(), self.cluster.to_le_bytes());
        let (run, lane) = (self.run.0.to_le_bytes(), [self.lane as u8]);
        let mut bytes =
            [&MAGIC[..], &version, &cluster, &run, &lane, self.name.as_bytes()].concat();
        bytes.resize(Hello::LEN, 0);
        bytes
    }

    /// Undoes [`encode`](Self::encode). Of another version, only that field means anything.
    pub fn decode(bytes: &[u8]) -> Result<Hello, Malformed> {
        Reader::whole(bytes, "greeting", |reader| {
            let version = reader.array().filter(|magic| *magic == MAGIC).and(reader.u32())?;
            let (cluster, run, lane) = (reader.u64()?, Run(reader.u64()?), reader.u8()?);
            let name = String::from_utf8_lossy(reader.bytes(reader.0.len())?);
            let name = name.trim_end_matches('\0').to_owned();
            let valid = version != VERSION || (lane <= 1 && is_valid_label(&name));
            let lane = if lane == 0 { Lane::Urgent } else { Lane::Bulk };
            valid.then_some(Hello { version, cluster, run, lane, name })
        })
    }
}

/// A lease that an operation needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Want {
    /// The file or directory.
    pub ino: Ino,
    /// Whether the node is to change it. To read it, it is enough that no other node may change it.
    pub write: bool,
}

/// Bytes that one holder has locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockedRange {
    /// Tells holders apart.
    pub holder: u64,
    /// The first byte.
    pub first: u64,
    /// The last byte.
    pub last: u64,
    /// Whether it keeps shared locks out too.
    pub exclusive: bool,
}

/// The state that a holder's lock is to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockRequest {
    /// The file.
    pub ino: Ino,
    /// As in [`LockedRange`].
    pub holder: u64,
    /// The first byte and the last.
    pub bytes: (u64, u64),
    /// Whether it is exclusive. `None` unlocks.
    pub exclusive: Option<bool>,
    /// What is to be done.
    pub action: LockAction,
}

/// What a [`LockRequest`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockAction {
    /// Gives the lock its state, unless another is in the way.
    Set,
    /// Only asks what is in the way.
    Test,
    /// Says that a descriptor of the holder is being closed, under a number above those of its
    /// earlier closes. If that is its last descriptor, its locks are about to end.
    Closing(u64),
    /// Says that the holder has outlived the close of that number.
    Outlived(u64),
}

/// A lock that is in the way of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    /// The lock.
    pub range: LockedRange,
    /// The number of a close that may have ended it.
    pub closing: Option<u64>,
}

impl Conflict {
    /// Whether the lock may have ended before the request was made, so that this should be tried
    /// again. `first` is the conflict that the request has been waiting out, which is kept up here.
    /// A later close by the same holder proves that it outlived the earlier one.
    pub fn may_be_over(self, first: &mut Option<Conflict>) -> bool {
        let same = first.filter(|first| first.range.holder == self.range.holder);
        self.closing.is_some() && first.insert(same.unwrap_or(self)).closing == self.closing
    }
}

impl LockRequest {
    /// Whether the bytes are a range of a file.
    pub fn is_valid(&self) -> bool {
        self.bytes.0 <= self.bytes.1 && self.bytes.1 <= MAX_FILE_SIZE
    }
}

/// Comes before the bytes of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkHead {
    /// Whose changes they are.
    pub origin: Run,
    /// Counts its chunks, from 1.
    pub seq: u64,
    /// The length that they have once LZ4 is undone, if they are compressed.
    pub inflated: Option<u32>,
}

/// What a node brings into a new epoch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flushed {
    /// That epoch. After a restore of etcd, another node may be in another one of the same number.
    pub epoch: Epoch,
    /// For each origin, the last of its chunks that the node has.
    pub received: Vec<(Run, u64)>,
    /// Its leases.
    pub owned: Vec<Ino>,
    /// The locks of its clients.
    pub locks: Vec<(Ino, LockedRange)>,
}

/// What one node tells another. An `id` is the asker's, and a `turn` is the head's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Message {
    /// A heartbeat, with the sender's clock and the last of its chunks that all have applied.
    Ping { clock: u64, stable: u64 },
    /// Its answer, and whether the sender promises not to go on without the other for a while.
    Pong { clock: u64, promise: bool },
    /// The sender has stopped serving for good.
    Leaving,
    /// A chunk that the sender keeps, at the start of an epoch. Its bytes are the payload.
    Kept(ChunkHead),
    /// The sender has sent all the chunks that it keeps.
    Flushed(Flushed),
    /// The sender has applied every chunk that any node brought into the epoch, durably.
    Ready,
    /// A chunk on its way along the chain. Its bytes are the payload.
    Chunk { head: ChunkHead, stable: u64 },
    /// To an origin: its chunks up to `seq` are applied, and every `fsync` among them is durable.
    Ack { seq: u64 },
    /// To the head: the sender needs these leases at once.
    Request { id: u64, wants: Vec<Want> },
    /// From the head: another node needs them.
    Yield { turn: u64, wants: Vec<Want> },
    /// They are given up, and all that was changed under them is on every node.
    Yielded { turn: u64 },
    /// From the head: the leases are the asker's, and stay so until it is done.
    Grant { id: u64, turn: u64 },
    /// To the head: the turn is over, and nobody holds `free`.
    Done { turn: u64, free: Vec<Ino> },
    /// From the head: nobody holds these.
    Free(Vec<Ino>),
    /// To the head, which keeps the locks.
    Lock { id: u64, request: LockRequest },
    /// Its answer: the lock that is in the way, if any.
    Locked { id: u64, conflict: Option<Conflict> },
    /// Asks for every close and `fsync` so far to reach every node.
    Barrier { id: u64 },
    /// Every node has what the barrier asked for.
    Passed { id: u64 },
    /// From a node that is catching up.
    Ask { id: u64, ask: Ask },
    /// The answer, or an errno. The data of pieces is the payload.
    Answer { id: u64, answer: Result<Answer, i32> },
}

impl Message {
    fn is_valid(&self, payload: &[u8]) -> bool {
        match self {
            Message::Kept(head) | Message::Chunk { head, .. } => {
                payload.len().max(head.inflated.unwrap_or(0) as usize) <= MAX_CHUNK
            }
            Message::Answer { answer: Ok(answer), .. } => answer.is_valid(payload),
            _ if !payload.is_empty() => false,
            Message::Flushed(Flushed { received, locks, .. }) => {
                received.len() <= 2 * MAX_NODES
                    && received.iter().all(|&(_, seq)| seq < 1 << 62)
                    && locks.iter().all(|(_, it)| it.first <= it.last && it.last <= MAX_FILE_SIZE)
            }
            Message::Request { wants, .. } | Message::Yield { wants, .. } => {
                wants.len() <= MAX_WANTS
            }
            Message::Lock { request, .. } => request.is_valid(),
            Message::Ask { ask, .. } => ask.is_valid(),
            _ => true,
        }
    }
}

/// A message that has arrived.
#[derive(Debug, PartialEq, Eq)]
pub struct Frame {
    /// The epoch that its sender was in, or 0.
    pub epoch: u64,
    /// The message.
    pub message: Message,
    /// The bytes that follow it.
    pub payload: Vec<u8>,
}

impl Frame {
    const HEAD: usize = 8;

    /// Appends a frame.
    pub fn encode(out: &mut Vec<u8>, epoch: u64, message: &Message, payload: &[u8]) {
        let start = out.len();
        out.extend([0; Frame::HEAD]);
        postcard::to_io(&(epoch, message), &mut *out).expect("a vector takes any write");
        out.extend_from_slice(payload);
        let (head, body) = out[start..].split_at_mut(Frame::HEAD);
        let len = u32::try_from(body.len()).expect("every message is bounded");
        head[..4].copy_from_slice(&len.to_le_bytes());
        head[4..].copy_from_slice(&checksum(body).to_le_bytes());
    }

    /// The frame at the start of `bytes` and its length, if all of it is there.
    pub fn decode(bytes: &[u8]) -> Result<Option<(Frame, usize)>, Malformed> {
        let (mut reader, malformed) = (Reader(bytes), Malformed("frame"));
        let Some((len, crc)) = reader.u32().zip(reader.u32()) else { return Ok(None) };
        if len as usize > MAX_FRAME {
            return Err(malformed);
        }
        let Some(body) = reader.bytes(len as usize) else { return Ok(None) };
        if checksum(body) != crc {
            return Err(malformed);
        }
        match postcard::take_from_bytes::<(u64, Message)>(body) {
            Ok(((epoch, message), payload)) if message.is_valid(payload) => Ok(Some((
                Frame { epoch, message, payload: payload.into() },
                Frame::HEAD + body.len(),
            ))),
            _ => Err(malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(message: &Message, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        Frame::encode(&mut bytes, 3, message, payload);
        bytes
    }

    #[test]
    fn a_frame_is_taken_only_whole_and_undamaged() {
        let message = Message::Kept(ChunkHead { origin: Run(1), seq: 2, inflated: None });
        let bytes = encoded(&message, b"data");
        let frame = Frame { epoch: 3, message, payload: b"data".into() };
        assert_eq!(Frame::decode(&bytes), Ok(Some((frame, bytes.len()))));
        for at in 0..bytes.len() {
            assert_eq!(Frame::decode(&bytes[..at]), Ok(None));
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert!(!matches!(Frame::decode(&damaged), Ok(Some(_))));
        }
    }

    #[test]
    fn what_is_past_a_bound_is_refused() {
        assert!(Frame::decode(&[0xff; 8]).is_err());
        let inflated = Some(u32::try_from(MAX_CHUNK + 1).unwrap());
        let head = ChunkHead { origin: Run(1), seq: 2, inflated };
        let wants = vec![Want { ino: Ino(1), write: true }; MAX_WANTS + 1];
        let request = LockRequest {
            ino: Ino(1),
            holder: 1,
            bytes: (2, 1),
            exclusive: None,
            action: LockAction::Set,
        };
        for message in [
            Message::Kept(head),
            Message::Request { id: 1, wants },
            Message::Lock { id: 1, request },
        ] {
            assert!(Frame::decode(&encoded(&message, b"")).is_err());
        }
        assert!(Frame::decode(&encoded(&Message::Ready, b"more")).is_err());
    }
}
