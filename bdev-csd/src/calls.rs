//! Putting requests together from vendor commands, and handing their replies back in parts.

use std::io;

use bdev::{BufMut, Completer, Io};
use format::narrow;
use protocol::command::{LAST, MAX_REQUEST, SLOTS};

type Done = Completer<(u32, BufMut)>;

/// The open calls. A repeated command gets the same answer, and runs nothing twice.
pub struct Calls {
    slots: Vec<Option<(u32, Stage)>>,
}

enum Stage {
    Receiving(Vec<u8>),
    /// Holds the last part's command, and any repeats of it.
    Running(Vec<(Done, BufMut)>),
    Answered(Vec<u8>),
}

impl Calls {
    pub fn new() -> Calls {
        Calls { slots: (0..SLOTS).map(|_| None).collect() }
    }

    /// Takes part of a request. Also gives the request, if this completes it.
    pub fn send(
        &mut self,
        call: u32,
        dword: u32,
        part: BufMut,
    ) -> (Io<(u32, BufMut)>, Option<Vec<u8>>) {
        let (offset, last) = ((dword & !LAST) as usize, dword & LAST != 0);
        let slot = &mut self.slots[(call % SLOTS) as usize];
        match slot {
            Some((held, _)) if *held == call => {}
            Some((_, Stage::Running(_))) => return (refuse("the call's slot is busy"), None),
            _ => *slot = None,
        }
        let (_, stage) = slot.get_or_insert((call, Stage::Receiving(Vec::new())));
        match stage {
            Stage::Receiving(request) => {
                if offset + part.len() > MAX_REQUEST {
                    return (refuse("a request is too long"), None);
                } else if offset > request.len() {
                    return (unknown(), None);
                }
                request.truncate(offset);
                request.extend_from_slice(&part);
                if !last {
                    return (Io::ready(Ok((0, part))), None);
                }
                let ((done, io), request) = (Io::pending(), std::mem::take(request));
                *stage = Stage::Running(vec![(done, part)]);
                (io, Some(request))
            }
            Stage::Running(waiting) => {
                let (done, io) = Io::pending();
                waiting.push((done, part));
                (io, None)
            }
            Stage::Answered(reply) => (Io::ready(Ok((narrow(reply.len()), part))), None),
        }
    }

    pub fn any_running(&self) -> bool {
        self.slots.iter().any(|slot| matches!(slot, Some((_, Stage::Running(_)))))
    }

    /// Ends a call that `send` gave out.
    pub fn answer(&mut self, call: u32, reply: Vec<u8>) {
        let len: u32 = narrow(reply.len());
        let slot = self.slots[(call % SLOTS) as usize].replace((call, Stage::Answered(reply)));
        if let Some((_, Stage::Running(waiting))) = slot {
            waiting.into_iter().for_each(|(done, part)| done.complete(Ok((len, part))));
        }
    }

    /// Fills all of `into`, since a transport sends all of it.
    pub fn fetch(&self, call: u32, offset: u32, mut into: BufMut) -> Io<(u32, BufMut)> {
        let rest = match &self.slots[(call % SLOTS) as usize] {
            Some((held, Stage::Answered(reply))) if *held == call => reply.get(offset as usize..),
            _ => None,
        };
        let Some(rest) = rest else { return unknown() };
        let len = rest.len().min(into.len());
        into[..len].copy_from_slice(&rest[..len]);
        into[len..].fill(0);
        Io::ready(Ok((narrow(len), into)))
    }
}

/// The command goes on from one that was sent before the drive started, if at all.
fn unknown<T>() -> Io<T> {
    Io::ready(Err(io::Error::new(io::ErrorKind::NotFound, "there is no such call")))
}

pub fn refuse<T>(why: &'static str) -> Io<T> {
    Io::ready(Err(io::Error::new(io::ErrorKind::InvalidInput, why)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn part(bytes: &[u8]) -> BufMut {
        let mut part = bdev::allocate(bytes.len()).unwrap();
        part.copy_from_slice(bytes);
        part
    }

    #[test]
    fn repeated_commands_run_a_request_once() {
        let mut calls = Calls::new();
        for _ in 0..2 {
            assert!(calls.send(7, 0, part(b"ab")).1.is_none());
        }
        let (mut first, request) = calls.send(7, 2 | LAST, part(b"cd"));
        assert_eq!(request.unwrap(), b"abcd");
        let (mut again, request) = calls.send(7, 2 | LAST, part(b"cd"));
        assert!(request.is_none());
        assert!(calls.send(7 + SLOTS, LAST, part(b"x")).0.try_take().unwrap().is_err());

        calls.answer(7, b"xyz".to_vec());
        for io in [&mut first, &mut again, &mut calls.send(7, 2 | LAST, part(b"cd")).0] {
            assert_eq!(io.try_take().unwrap().unwrap().0, 3);
        }
        let (_, tail) = calls.fetch(7, 2, part(b"???")).try_take().unwrap().unwrap();
        assert_eq!(&tail[..], b"z\0\0");
        assert!(calls.fetch(7, 4, part(b"?")).try_take().unwrap().is_err());
    }
}
