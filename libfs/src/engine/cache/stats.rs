//! The results of `stat` by path, which are right until the board's `names` word changes.

use std::io;
use std::sync::RwLock;

use protocol::queue::Described;
use rustc_hash::FxHashMap;

use crate::engine::peer::{Peer, Transport};
use crate::engine::sync::locked;

/// A cache that would grow past this is emptied.
const LIMIT_BYTES: usize = 16 << 20;
/// What an entry costs beside its path, with the table's slack.
const ENTRY_BYTES: usize = 2 * size_of::<(Box<[u8]>, Described)>();

#[derive(Default)]
pub(crate) struct StatCache(RwLock<Table>);

#[derive(Default)]
struct Table {
    version: u32,
    /// Without and with following a final symbolic link.
    by_path: [FxHashMap<Box<[u8]>, Described>; 2],
    bytes: usize,
}

impl StatCache {
    /// The cached result, or else that of `ask`.
    pub fn stat(
        &self,
        peer: &Peer<impl Transport>,
        path: &[u8],
        follow: bool,
        ask: impl FnOnce() -> io::Result<Described>,
    ) -> io::Result<Described> {
        peer.check()?;
        let version = peer.board().names();
        let follow = usize::from(follow);
        let cached = {
            let table = locked(self.0.read());
            (table.version == version).then(|| table.by_path[follow].get(path).copied()).flatten()
        };
        if let Some(stat) = cached {
            return peer.confirm().and_then(|()| peer.check()).map(|()| stat);
        }
        let stat = ask()?;
        let mut table = locked(self.0.write());
        if stat.cacheable && peer.board().names() == version {
            let cost = ENTRY_BYTES + path.len();
            if table.version != version || table.bytes + cost > LIMIT_BYTES {
                // Clearing in place would cost a once large table's capacity every time.
                *table = Table { version, ..Table::default() };
            }
            table.bytes += cost;
            table.by_path[follow].insert(path.into(), stat);
        }
        Ok(stat)
    }
}
