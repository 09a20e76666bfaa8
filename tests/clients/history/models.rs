//! What POSIX has a file and a directory do.

use std::collections::BTreeMap;

use rustix::io::Errno;

use super::{Answer, Data, Model, Op, Outcome, Step, failure};

/// One file, as runs of bytes. Each has its length, and its start in the noise unless it is a hole.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Contents(Vec<(usize, Option<usize>)>);

impl Contents {
    /// The mode that such a file is to be made with.
    pub const MODE: u32 = 0o666;

    fn len(&self) -> usize {
        self.0.iter().map(|(len, _)| len).sum()
    }

    /// The bytes from `from` to `to`, with a hole for those past the end.
    fn slice(&self, from: usize, to: usize) -> Contents {
        let (mut slice, mut at) = (Contents::default(), 0);
        for &(len, start) in self.0.iter().chain([&(to, None)]) {
            let (first, end) = (from.max(at), to.min(at + len));
            if first < end {
                slice.0.push((end - first, start.map(|start| start + first - at)));
            }
            at += len;
        }
        slice
    }

    fn write(&mut self, offset: usize, data: Data) {
        let tail = self.slice(offset + data.len, self.len());
        *self = self.slice(0, offset);
        self.0.push((data.len, Some(data.start)));
        self.0.extend(tail.0);
    }

    fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        for &(len, start) in &self.0 {
            match start {
                Some(start) => bytes.extend_from_slice(Data { start, len }.bytes()),
                None => bytes.resize(bytes.len() + len, 0),
            }
        }
        bytes
    }
}

impl Model for Contents {
    fn apply(&mut self, step: &Step) -> Outcome {
        let end = self.len();
        match step.op {
            Op::Read { offset, len } => {
                return Ok(Answer::of_data(&self.slice(offset, end.min(offset + len)).bytes()));
            }
            Op::Append(data) => {
                self.write(end, data);
                return Ok(Answer::End(end + data.len));
            }
            Op::FileStat | Op::Stat => return Ok(Answer::Attrs { len: end, mode: Contents::MODE }),
            Op::Write { offset, data } => self.write(offset, data),
            Op::SetLen(len) => *self = self.slice(0, len),
            Op::Sync | Op::Close | Op::Checkpoint => {}
            _ => panic!("{step:?} is not for a file's contents"),
        }
        Ok(Answer::Done)
    }
}

/// One directory of empty files. The directory itself may be renamed too.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Directory {
    name: String,
    modes: BTreeMap<String, u32>,
}

impl Directory {
    pub fn new(name: &str) -> Directory {
        Directory { name: name.into(), modes: BTreeMap::new() }
    }
}

impl Model for Directory {
    fn apply(&mut self, step: &Step) -> Outcome {
        let (directory, file) = step.path.split_once('/').unwrap_or((&step.path, ""));
        if directory != self.name {
            return failure(Errno::NOENT);
        }
        match (&step.op, self.modes.get(file).copied()) {
            (Op::Rename(to), _) if file.is_empty() => self.name.clone_from(to),
            (Op::Create(_), Some(_)) => return failure(Errno::EXIST),
            (&Op::Create(mode), None) | (&Op::Chmod(mode), Some(_)) => {
                self.modes.insert(file.into(), mode);
            }
            (_, None) => return failure(Errno::NOENT),
            (Op::Stat, Some(mode)) => return Ok(Answer::Attrs { len: 0, mode }),
            (Op::Unlink, Some(_)) => drop(self.modes.remove(file)),
            (Op::Rename(to), Some(mode)) => {
                self.modes.remove(file);
                self.modes.insert(to.split_once('/').unwrap().1.into(), mode);
            }
            _ => panic!("{step:?} is not for a directory"),
        }
        Ok(Answer::Done)
    }
}
