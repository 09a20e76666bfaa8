//! What a slot holds.

use std::num::NonZeroU16;
use std::ops::Range;

use format::{halves, narrow};
use serde::{Deserialize, Serialize};

use super::{MAX_CALL, Violation, WINDOW_BYTES};

pub(super) const COMMAND_WORDS: usize = 6;
pub(super) const COMPLETION_WORDS: usize = 3;

/// An open file or directory. It means something only to the client that opened it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor(pub u32);

/// Bytes of a queue's window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    start: u32,
    len: u32,
}

impl Span {
    /// `len` bytes from `start`, if they lie within a window.
    pub fn new(start: usize, len: usize) -> Option<Span> {
        (start.checked_add(len)? <= WINDOW_BYTES)
            .then(|| Span { start: narrow(start), len: narrow(len) })
    }

    /// The first `len` bytes, or the whole window if that is less.
    pub fn front(len: usize) -> Span {
        Span { start: 0, len: narrow(len.min(WINDOW_BYTES)) }
    }

    /// The offsets within the window.
    pub fn range(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

/// A request. Those of the data path fit in their slot; the rest are [`Call`](super::Call)s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Command {
    /// Fills `into` from `offset`. Gives the number of bytes read.
    Read { file: Descriptor, offset: u64, into: Span },
    /// As `Read`, without waiting for queued writes. The client lays its own over the result.
    ReadApplied { file: Descriptor, offset: u64, into: Span },
    /// Writes `data` at `offset`, or at the end. Gives the offset just past it.
    Write { file: Descriptor, offset: Option<u64>, data: Span },
    /// As `Write`, but gives `EAGAIN` rather than end the client's own exclusive lease, which
    /// another of its threads has got meanwhile.
    TryWrite { file: Descriptor, offset: Option<u64>, data: Span },
    /// Makes `file` durable.
    Sync { file: Descriptor },
    /// Closes `file`. Unlike a call it leaves the window alone, so its client need not wait for it.
    Close { file: Descriptor },
    /// Runs the call encoded in `body`. Gives the length of the reply, which fills the window from
    /// its start; a call is therefore posted only on an otherwise empty queue.
    Call { body: Span },
}

const READ: u32 = 1;
const WRITE: u32 = 2;
const APPEND: u32 = 3;
const SYNC: u32 = 4;
const CALL: u32 = 5;
const READ_APPLIED: u32 = 6;
const TRY_WRITE: u32 = 7;
const TRY_APPEND: u32 = 8;
const CLOSE: u32 = 9;

impl Command {
    /// The file that it is on, unless it is a call.
    pub fn file(self) -> Option<Descriptor> {
        match self {
            Command::Read { file, .. }
            | Command::ReadApplied { file, .. }
            | Command::Write { file, .. }
            | Command::TryWrite { file, .. }
            | Command::Sync { file }
            | Command::Close { file } => Some(file),
            Command::Call { .. } => None,
        }
    }

    pub(super) fn encode(self) -> [u32; COMMAND_WORDS] {
        let (operation, file, offset, span) = match self {
            Command::Read { file, offset, into } => (READ, file.0, offset, into),
            Command::Write { file, offset: Some(offset), data } => (WRITE, file.0, offset, data),
            Command::Write { file, offset: None, data } => (APPEND, file.0, 0, data),
            Command::ReadApplied { file, offset, into } => (READ_APPLIED, file.0, offset, into),
            Command::TryWrite { file, offset: Some(at), data } => (TRY_WRITE, file.0, at, data),
            Command::TryWrite { file, offset: None, data } => (TRY_APPEND, file.0, 0, data),
            Command::Sync { file } => (SYNC, file.0, 0, Span::default()),
            Command::Close { file } => (CLOSE, file.0, 0, Span::default()),
            Command::Call { body } => (CALL, 0, 0, body),
        };
        let [low, high] = halves(offset);
        [operation, file, low, high, span.start, span.len]
    }

    pub(super) fn decode(words: [u32; COMMAND_WORDS]) -> Result<Command, Violation> {
        let [operation, file, low, high, start, len] = words;
        let (file, offset) = (Descriptor(file), u64::from(high) << 32 | u64::from(low));
        let span = Span::new(start as usize, len as usize).ok_or(Violation::Span)?;
        let command = match operation {
            READ => Command::Read { file, offset, into: span },
            WRITE => Command::Write { file, offset: Some(offset), data: span },
            APPEND => Command::Write { file, offset: None, data: span },
            READ_APPLIED => Command::ReadApplied { file, offset, into: span },
            TRY_WRITE => Command::TryWrite { file, offset: Some(offset), data: span },
            TRY_APPEND => Command::TryWrite { file, offset: None, data: span },
            SYNC => Command::Sync { file },
            CLOSE => Command::Close { file },
            CALL if span.range().len() <= MAX_CALL => Command::Call { body: span },
            _ => return Err(Violation::Command),
        };
        // Unused fields must be zero.
        if command.encode() == words { Ok(command) } else { Err(Violation::Command) }
    }
}

/// The outcome of a command: the value that it gives, or an errno.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Completion(pub Result<u64, NonZeroU16>);

impl Completion {
    pub(super) fn encode(self) -> [u32; COMPLETION_WORDS] {
        match self.0 {
            Ok(value) => [0, halves(value)[0], halves(value)[1]],
            Err(errno) => [errno.get().into(), 0, 0],
        }
    }

    pub(super) fn decode([errno, low, high]: [u32; COMPLETION_WORDS]) -> Completion {
        let value = u64::from(high) << 32 | u64::from(low);
        Completion(NonZeroU16::new(narrow(errno & 0xffff)).map_or(Ok(value), Err))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Favours the values at which a decoder changes its mind.
    fn word() -> impl Strategy<Value = u32> {
        let window = WINDOW_BYTES as u32;
        prop_oneof![Just(0), 0..7u32, window - 3..window + 3, u32::MAX - 3.., any::<u32>()]
    }

    proptest! {
        #[test]
        fn any_words_are_refused_or_stay_in_the_window(
            operation in 0..11u32,
            [file, low, high, start, len] in [word(), word(), word(), word(), word()],
        ) {
            let words = [operation, file, low, high, start, len];
            if let Ok(command) = Command::decode(words) {
                prop_assert_eq!(command.encode(), words);
                prop_assert!(u64::from(start) + u64::from(len) <= WINDOW_BYTES as u64);
            }
        }

        #[test]
        fn commands_round_trip(file: u32, offset: u64, start in 0..4096usize, len in 0..MAX_CALL) {
            let (file, span) = (Descriptor(file), Span::new(start, len).unwrap());
            for command in [
                Command::Read { file, offset, into: span },
                Command::Write { file, offset: Some(offset), data: span },
                Command::Write { file, offset: None, data: span },
                Command::ReadApplied { file, offset, into: span },
                Command::TryWrite { file, offset: Some(offset), data: span },
                Command::TryWrite { file, offset: None, data: span },
                Command::Sync { file },
                Command::Close { file },
                Command::Call { body: span },
            ] {
                prop_assert_eq!(Command::decode(command.encode()), Ok(command));
            }
        }

        #[test]
        fn completions_round_trip(value: u64, errno in 1..4096u16) {
            for completion in [Ok(value), Err(NonZeroU16::new(errno).unwrap())].map(Completion) {
                prop_assert_eq!(Completion::decode(completion.encode()), completion);
            }
        }
    }

    #[test]
    fn an_oversized_call_is_refused() {
        let command = Command::Call { body: Span::front(MAX_CALL + 1) };
        assert_eq!(Command::decode(command.encode()), Err(Violation::Command));
    }
}
