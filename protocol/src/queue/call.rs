//! Requests and replies that are too large for a slot, and travel in the window as postcard.

use serde::{Deserialize, Serialize};

use super::{Descriptor, MountCall, Violation, WINDOW_BYTES};
use format::{Ino, Kind, MAX_NAME, MAX_PATH, Open, Rename, SetAttrs, xattrs};

/// The longest encoded call: a path and the longest vector of a query, and a little more.
pub const MAX_CALL: usize = MAX_PATH + size_of::<[f32; crate::query::MAX_DIMENSION]>() + 512;
/// The most entries in one reply to [`Call::ReadDir`].
pub const DIR_BATCH: usize = 128;

const _: () = assert!(DIR_BATCH * (MAX_NAME + 32) < WINDOW_BYTES);

/// A request off the data path. The reply is empty unless the variant names one. The order of the
/// variants is part of the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the fields are those of the system calls")]
pub enum Call<'a> {
    /// `open`. Replies with [`Opened`].
    Open { path: &'a [u8], how: Open },
    /// `close`.
    Close { file: Descriptor },
    /// `fstat`. Replies with a [`Stat`](format::Stat).
    FileStat { file: Descriptor },
    /// `fchmod`, `fchown` and `futimens`.
    FileSetAttrs { file: Descriptor, attrs: SetAttrs },
    /// `ftruncate`.
    SetLen { file: Descriptor, len: u64 },
    /// Replies with the [`DirEntry`](format::DirEntry)s that follow `after`; none at the end.
    ReadDir { file: Descriptor, after: &'a [u8] },
    /// `stat` or `lstat`. Replies with a [`Described`].
    Stat { path: &'a [u8], follow: bool },
    /// `chmod`, `chown` and `utimensat`.
    SetAttrs { path: &'a [u8], follow: bool, attrs: SetAttrs },
    /// `mkdir`, with the umask already applied.
    Mkdir { path: &'a [u8], mode: u16 },
    /// `rmdir`.
    Rmdir { path: &'a [u8] },
    /// `unlink`.
    Unlink { path: &'a [u8] },
    /// `renameat2`.
    Rename { from: &'a [u8], to: &'a [u8], how: Rename },
    /// `link`.
    Link { existing: &'a [u8], new: &'a [u8] },
    /// `symlink`.
    Symlink { target: &'a [u8], path: &'a [u8] },
    /// `readlink`. Replies with bytes.
    ReadLink { path: &'a [u8] },
    /// `syncfs`.
    SyncAll,
    /// Replies with a string of JSON.
    Status,
    /// Checkpoints everything. Privileged.
    Checkpoint,
    /// Collects garbage. Privileged.
    Collect,
    /// Begins a stop, whose end is announced on the socket. Privileged.
    Stop,
    /// Asks for a lease. Replies with a [`Grant`](super::Grant), or with none.
    Lease { file: Descriptor, exclusive: bool },
    /// Applies the write log. Replies with the position of the last entry that came after its
    /// lease had ended, if any has.
    Barrier,
    /// Waits until half of what is queued has been applied and, if `space`, half of the log is free.
    Room { space: bool },
    /// Starts, continues or cancels a query.
    Query(#[serde(borrow)] crate::queue::query::Call<'a>),
    /// `mknod`, with the umask already applied.
    Mknod { path: &'a [u8], kind: Kind, mode: u16, device: u32 },
    /// `statfs`. Replies with a [`Capacity`](format::Capacity).
    Capacity,
    /// `getxattr` and its kin. Replies with bytes.
    Xattrs { path: &'a [u8], request: xattrs::Request<'a> },
    /// `fgetxattr` and its kin. Replies with bytes.
    FileXattrs { file: Descriptor, request: xattrs::Request<'a> },
    /// `fallocate`.
    Allocate { file: Descriptor, offset: u64, len: u64, keep_size: bool },
    /// `fallocate` with `FALLOC_FL_PUNCH_HOLE`.
    Punch { file: Descriptor, offset: u64, len: u64 },
    /// `SEEK_DATA`, or `SEEK_HOLE`. Replies with an offset.
    Seek { file: Descriptor, offset: u64, hole: bool },
    /// Sets a lock, or gives `EAGAIN`. If the kernel keeps the locks it does nothing, and replies
    /// with a path to the file on the mount.
    Lock { file: Descriptor, lock: Lock },

    /// Opens the file of a ticket, with the access of its descriptor. Replies with [`Opened`].
    Adopt { ticket: Ticket },
    /// A request of the kernel's. Privileged.
    Mount(#[serde(borrow)] MountCall<'a>),
    /// Takes a scrub one step further, from an empty key at first. Replies with a
    /// [`Scrubbed`](crate::scrub::Scrubbed). Privileged.
    Scrub { from: &'a [u8] },
}

/// A secret that stands for one descriptor while that is open.
pub type Ticket = [u8; 16];

/// The state that a descriptor's lock is to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// The first byte and the last. `None` is a `flock`, which conflicts only with others.
    pub bytes: Option<(u64, u64)>,
    /// Whether it is exclusive. `None` unlocks.
    pub exclusive: Option<bool>,
}

/// The reply to [`Call::Stat`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Described {
    /// The file's attributes and size.
    pub stat: format::Stat,
    /// Whether that stays right for as long as the board's `names` does not change.
    pub cacheable: bool,
    /// Whether no symbolic link was followed.
    pub direct: bool,
}

/// The reply to [`Call::Open`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opened {
    /// Names the file in later commands.
    pub descriptor: Descriptor,
    /// The same for all descriptors of one file.
    pub ino: Ino,
    /// Only a regular file can be leased.
    pub kind: Kind,
    /// Whether the descriptor can read.
    pub readable: bool,
    /// Whether it can write.
    pub writable: bool,
}

/// Writes a call or a reply at the start of `window`, and gives its length if it fits.
pub fn encode_body(body: &impl Serialize, window: &mut [u8]) -> Option<usize> {
    postcard::to_slice(body, window).ok().map(|used| used.len())
}

/// Parses the whole of `bytes`, which an untrusted peer must not be able to change meanwhile.
pub fn decode_body<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T, Violation> {
    match postcard::take_from_bytes(bytes) {
        Ok((body, [])) => Ok(body),
        _ => Err(Violation::Body),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_bytes_are_refused_or_round_trip(variant in 0..40u8, rest in vec(0..3u8, 0..12)) {
            let bytes = [&[variant][..], &rest].concat();
            if let Ok(call) = decode_body::<Call>(&bytes) {
                let mut window = [0; 64];
                let len = encode_body(&call, &mut window).unwrap();
                prop_assert_eq!(&window[..len], &bytes);
            }
        }

        #[test]
        fn only_the_whole_of_a_call_decodes(from: Vec<u8>, to: Vec<u8>) {
            let (call, mut window) = (Call::Rename { from: &from, to: &to, how: Rename::default() }, [0; 1024]); let len = encode_body(&call, &mut window).unwrap();
            for end in 0..len + 2 {
                let expected = if end == len { Ok(call) } else { Err(Violation::Body) };
                prop_assert_eq!(decode_body(&window[..end]), expected);
            }
        }
    }

    #[test]
    fn the_longest_paths_and_vectors_fit() {
        let path = &[0xff; MAX_PATH];
        let (name, value) = (&path[..MAX_NAME], &[0xff; xattrs::MAX_BYTES]);
        let request = xattrs::Request::Set { name, value, exists: Some(true) };
        let rename = Call::Rename { from: path, to: path, how: Rename::default() };
        let vector = &[0; 4 * crate::query::MAX_DIMENSION];
        let job = &crate::query::Job::Knn { vector, k: 65_536 }.encode().unwrap();
        let query = Call::Query(crate::queue::query::Call::Start { path, job });
        for call in [rename, Call::Xattrs { path, request }, query] {
            assert!(encode_body(&call, &mut [0; MAX_CALL]).is_some());
        }
    }
}
