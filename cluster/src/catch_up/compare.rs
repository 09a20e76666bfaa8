//! Finding where two copies differ, by digests: of ranges of a list's rows, and of a file's pieces.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use format::Ino;
use protocol::cluster::catch_up::{Ask, Digest, Keys, MAX_COMPARED, Piece, Row};
use ring::digest::{Context, SHA256};
use runtime::Errno;

/// A page of rows that is the same on both nodes costs one digest. Of a page that is not, only the
/// buckets that differ are fetched.
pub const PAGE: usize = BUCKET * MAX_COMPARED;
pub const BUCKET: usize = 32;

/// Stands for a piece that this node cannot read. It differs from any other, so the piece is sent.
pub const UNREADABLE: Digest = [0; 16];

/// Makes the digest of rows that come in batches.
pub struct Hasher(Context);

impl Hasher {
    pub fn new() -> Hasher {
        Hasher(Context::new(&SHA256))
    }

    pub fn add(mut self, rows: &[Row]) -> Hasher {
        for part in rows.iter().flat_map(|(key, value)| [key, value]) {
            // The longest part is a name, whose length fits.
            self.0.update(&[u8::try_from(part.len()).unwrap_or(u8::MAX)]);
            self.0.update(part);
        }
        self
    }

    pub fn finish(self) -> Digest {
        *self.0.finish().as_ref().first_chunk().expect("SHA-256 has 32 bytes")
    }
}

pub fn digest_of_piece(piece: &Piece, data: &[u8]) -> Digest {
    let mut hasher = Hasher::new();
    hasher.0.update(piece.stored.map(u16::to_le_bytes).as_flattened());
    hasher.0.update(data);
    hasher.finish()
}

/// A range of keys, and this node's rows in it.
pub type Part<'a> = (Keys, &'a [Row]);

/// Cuts a range into buckets that cover it.
pub fn buckets((keys, rows): Part<'_>) -> Vec<Part<'_>> {
    let mut after = keys.after;
    let mut buckets = Vec::new();
    for rows in rows.chunks(BUCKET) {
        let last = rows[rows.len() - 1].0.clone();
        buckets.push((Keys { after, last: Some(last.clone()) }, rows));
        after = last;
    }
    if let Some((last_bucket, _)) = buckets.last_mut() {
        last_bucket.last = keys.last;
    }
    buckets
}

pub struct Difference {
    pub key: Vec<u8>,
    /// Whether this node has the key.
    pub is_here: bool,
    /// The donor's value.
    pub theirs: Option<Vec<u8>>,
}

pub fn diff(ours: &[Row], theirs: Vec<Row>) -> Vec<Difference> {
    let mut both: BTreeMap<Vec<u8>, _> =
        theirs.into_iter().map(|(key, value)| (key, (None, Some(value)))).collect();
    ours.iter().for_each(|(key, value)| both.entry(key.clone()).or_default().0 = Some(value));
    let differ = both.into_iter().filter(|(_, (ours, theirs))| *ours != theirs.as_ref());
    differ
        .map(|(key, (ours, theirs))| Difference { key, is_here: ours.is_some(), theirs })
        .collect()
}

/// The way through a range of a file's pieces. The node lists its own a window ahead, and the donor
/// compares as many of those as one answer holds.
pub struct PieceCursor {
    /// What is still to be compared.
    rest: Range<u64>,
    /// `have` has every piece of this node's from the start of `rest` to here.
    listed: u64,
    have: VecDeque<(u64, Digest)>,
}

impl PieceCursor {
    pub fn new(range: Range<u64>) -> PieceCursor {
        PieceCursor { listed: range.start, rest: range, have: VecDeque::new() }
    }

    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    /// Where to look for this node's next piece, while the window has room.
    pub fn unlisted(&self) -> Option<Range<u64>> {
        Some(self.listed..self.rest.end)
            .filter(|it| self.have.len() < MAX_COMPARED && !it.is_empty())
    }

    /// Takes that piece, or `None` if the node has no more.
    pub fn list(&mut self, piece: Option<(u64, Digest)>) {
        self.listed = piece.map_or(self.rest.end, |(index, _)| index + 1);
        self.have.extend(piece);
    }

    pub fn request(&self, ino: Ino) -> Ask {
        let have = self.have.iter().copied().collect();
        Ask::Pieces { ino, range: self.rest.start..self.listed, have }
    }

    /// Moves on to where the donor's answer has `reached`, which must be within the request.
    pub fn advance(&mut self, reached: u64, damaged: Option<u64>) -> Result<(), Errno> {
        let is_within = self.rest.start < reached && reached <= self.listed;
        if !is_within || damaged.is_some_and(|index| index != reached - 1) {
            return Err(Errno::PROTO);
        }
        self.have.retain(|&(index, _)| index >= reached);
        self.rest.start = reached;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_must_move_on_and_cannot_pass_a_piece_that_was_not_offered() {
        let mut cursor = PieceCursor::new(2..9);
        cursor.list(Some((4, UNREADABLE)));
        for (reached, damaged) in [(2, None), (6, None), (4, Some(2))] {
            assert_eq!(cursor.advance(reached, damaged), Err(Errno::PROTO));
        }
        assert_eq!(cursor.advance(5, Some(4)), Ok(()));
        cursor.list(None);
        assert_eq!(cursor.request(Ino(2)), Ask::Pieces { ino: Ino(2), range: 5..9, have: vec![] });
    }
}
