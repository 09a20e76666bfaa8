//! Reading a file as ripgrep does: a byte-order mark is dropped, and UTF-16 that has one is searched
//! as UTF-8. Anything else is bytes.

use protocol::query::Problem;

use super::grep::Grep;
use super::{Kernel, Needs, SLICE};
use crate::query::findings::{Findings, Sink};

static ZEROS: [u8; SLICE] = [0; SLICE];

pub struct Text {
    grep: Grep,
    encoding: Encoding,
    /// The bytes of the file, and those that are still to come.
    len: u64,
    left: u64,
    /// The offset in the file of the line that has not ended.
    line_start: u64,
    /// Bytes that cannot be decoded yet: the start of the file, or of a character.
    held: Vec<u8>,
    decoded: String,
}

#[derive(Clone, Copy)]
enum Encoding {
    Unknown,
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// The encoding that the start of a file tells of, and the length of its mark.
fn sniff(start: &[u8]) -> (Encoding, usize) {
    match start {
        [0xef, 0xbb, 0xbf, ..] => (Encoding::Bytes, 3),
        [0xff, 0xfe, ..] => (Encoding::Utf16(u16::from_le_bytes), 2),
        [0xfe, 0xff, ..] => (Encoding::Utf16(u16::from_be_bytes), 2),
        _ => (Encoding::Bytes, 0),
    }
}

impl Text {
    pub fn new(grep: Grep) -> Text {
        Text {
            grep,
            encoding: Encoding::Unknown,
            len: 0,
            left: 0,
            line_start: 0,
            held: Vec::new(),
            decoded: String::new(),
        }
    }

    fn decode(&mut self, bytes: &[u8], sink: &mut Sink<'_>) {
        match self.encoding {
            Encoding::Bytes => {
                self.grep.text(bytes, self.left == 0, sink);
                if let Some(len) = self.grep.line_len().filter(|&len| len <= bytes.len() as u64) {
                    self.line_start = self.len - self.left - len;
                }
            }
            Encoding::Utf16(unit) => self.decode_utf16(unit, bytes, sink),
            Encoding::Unknown => {
                self.held.extend_from_slice(bytes);
                if self.held.len() >= 3 || self.left == 0 {
                    let start = std::mem::take(&mut self.held);
                    let (encoding, mark) = sniff(&start);
                    (self.encoding, self.line_start) = (encoding, mark as u64);
                    self.decode(&start[mark..], sink);
                }
            }
        }
    }

    fn decode_utf16(&mut self, unit: fn([u8; 2]) -> u16, bytes: &[u8], sink: &mut Sink<'_>) {
        self.held.extend_from_slice(bytes);
        let mut units = self.held.as_chunks().0;
        if let [whole @ .., last] = units
            && (0xd800..0xdc00).contains(&unit(*last))
        {
            units = whole;
        }
        let characters = char::decode_utf16(units.iter().copied().map(unit));
        self.decoded.clear();
        self.decoded.extend(characters.map(|it| it.unwrap_or(char::REPLACEMENT_CHARACTER)));
        let newline = units.iter().rposition(|&bytes| unit(bytes) == u16::from(b'\n'));
        let held_at = self.len - self.left - self.held.len() as u64;
        self.held.drain(..2 * units.len());
        if self.left == 0 && !self.held.is_empty() {
            self.decoded.push(char::REPLACEMENT_CHARACTER);
        }
        self.grep.text(self.decoded.as_bytes(), self.left == 0, sink);
        if let Some(newline) = newline.filter(|_| self.grep.line_len().is_some()) {
            self.line_start = held_at + 2 * (newline as u64 + 1);
        }
    }
}

impl Kernel for Text {
    fn needs(&self) -> Needs {
        let Needs { kept, working } = self.grep.needs();
        // A slice of UTF-16 is held, and grows by half when it is decoded.
        Needs { kept, working: working + 4 * SLICE }
    }

    fn prepare(&mut self) -> Result<bool, String> {
        self.grep.prepare()
    }

    fn drop_caches(&mut self) {
        self.grep.drop_cache();
    }

    fn park(&mut self) {
        self.grep.park();
        self.held.shrink_to_fit();
        self.decoded = String::new();
    }

    fn is_midway(&self) -> bool {
        self.grep.is_midway()
    }

    fn rewind(&mut self) -> Option<u64> {
        self.grep.take_rewind().then(|| {
            self.held.clear();
            self.left = self.len - self.line_start;
            self.line_start
        })
    }

    fn begin(&mut self, len: u64) -> Result<(), Problem> {
        (self.encoding, self.len, self.left) = (Encoding::Unknown, len, len);
        self.held.clear();
        self.grep.begin();
        Ok(())
    }

    fn slice(&self) -> usize {
        self.grep.slice
    }

    fn data(&mut self, mut bytes: &[u8], sink: &mut Sink<'_>) {
        self.left -= bytes.len() as u64;
        if matches!(self.encoding, Encoding::Unknown) && self.held.is_empty() && bytes.len() >= 3 {
            let mark;
            (self.encoding, mark) = sniff(bytes);
            self.line_start = mark as u64;
            bytes = &bytes[mark..];
        }
        self.decode(bytes, sink);
    }

    fn zeros(&mut self, count: u64, sink: &mut Sink<'_>) -> u64 {
        let mut taken = count.min(self.grep.slice as u64);
        self.data(&ZEROS[..taken as usize], sink);
        // What is held is now a zero or nothing, and the last zeros go the ordinary way.
        if count > 2 * taken
            && let Some(steady) = self.grep.try_zero()
        {
            let unit = if matches!(self.encoding, Encoding::Utf16(_)) { 2 } else { 1 };
            let skipped = if steady { (count - taken - 1) / unit * unit } else { unit };
            (self.left, taken) = (self.left - skipped, taken + skipped);
        }
        taken
    }

    fn has_enough(&self) -> bool {
        self.grep.has_enough()
    }

    fn end(&mut self, sink: &mut Sink<'_>) {
        self.grep.end(sink);
    }

    fn finish(&mut self, _: &mut Findings) -> bool {
        true
    }
}
