//! Each writer's small files, which are replaced, appended to, cut and deleted. Every change is
//! made durable before the next. A line names its document, its version and its own number.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use crate::ledger::{Ledger, Promise};
use crate::way::{Checked, Way, promised};

pub const LINE: usize = 32;
const MOST_LINES: usize = 1500;

/// It has no lines if there is no file.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct State {
    version: u64,
    lines: usize,
}

impl State {
    fn unpack(word: u64) -> State {
        State { version: word >> 16, lines: word as u16 as usize }
    }

    fn pack(self) -> u64 {
        self.version << 16 | self.lines as u64
    }
}

pub fn directory(writer: usize) -> String {
    format!("{writer}/documents")
}

pub struct Document<'a, W> {
    pub ledger: &'a Ledger,
    pub way: &'a W,
    pub writer: usize,
    pub number: usize,
}

impl<W: Way> Document<'_, W> {
    fn promise(&self) -> &Promise {
        &self.ledger.books().documents[self.writer][self.number]
    }

    fn path(&self) -> String {
        format!("{}/{}", directory(self.writer), self.number)
    }

    fn text(&self, version: u64, lines: Range<usize>) -> Vec<u8> {
        let start = format!("doc {} {:02} {version:015} ", self.writer, self.number);
        lines.map(|line| format!("{start}{line:06}\n")).collect::<String>().into_bytes()
    }

    pub fn is_in_doubt(&self) -> bool {
        let Promise { durable, written, tried } = self.promise();
        [written.get(), tried.get()] != [durable.get(); 2]
    }

    /// Checks it while nobody is writing it, and takes what it holds as written.
    pub fn adopt(&self) -> Checked {
        let (path, promise) = (self.path(), self.promise());
        let found = match self.way.read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => State::default(),
            read => {
                let bytes = read?;
                let version =
                    bytes.get(9..24).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                let found = State { version: version.unwrap_or(0), lines: bytes.len() / LINE };
                promised!(
                    found.lines > 0 && bytes == self.text(found.version, 0..found.lines),
                    "{path} is torn"
                );
                found
            }
        };
        let [old, new] = [promise.written.get(), promise.tried.get()].map(State::unpack);
        let is_partly_appended = [old.version, new.version] == [found.version; 2]
            && (old.lines..new.lines).contains(&found.lines);
        promised!(
            found == old || found == new || is_partly_appended,
            "{path} is {found:?}, not {old:?} or {new:?}"
        );
        promise.written.set(found.pack());
        promise.tried.set(found.pack());
        Ok(())
    }

    /// Makes what is written durable.
    pub fn sync(&self, sync: impl Fn(&W::File) -> io::Result<()>) -> io::Result<()> {
        let exists = self.promise().written.get() != 0;
        sync(&self.way.open(&if exists { self.path() } else { directory(self.writer) }, false)?)?;
        self.acknowledge();
        Ok(())
    }

    pub fn acknowledge(&self) {
        self.promise().durable.set(self.promise().written.get());
    }

    pub fn change(&self, rng: &mut Rng) -> io::Result<()> {
        let (path, promise) = (self.path(), self.promise());
        let (old, most) =
            (State::unpack(promise.written.get()), [4, 100, 100, MOST_LINES][rng.usize(..4)]);
        let lines = rng.usize(1..=most);
        let announce = |new: State| promise.tried.set(new.pack());
        match rng.u8(..8) {
            0 if old.lines > 0 => {
                announce(State::default());
                self.way.remove_file(&path)?;
            }
            1..=4 if old.lines > 0 => {
                announce(State { lines, ..old });
                let file = self.way.open(&path, true)?;
                if lines < old.lines {
                    W::set_len(&file, (lines * LINE) as u64)?;
                } else {
                    file.write_all_at(
                        &self.text(old.version, old.lines..lines),
                        (old.lines * LINE) as u64,
                    )?;
                }
            }
            choice => {
                let version = self.ledger.books().version.count();
                let draft = format!("{}/draft", directory(self.writer));
                let file = self.way.create(&draft)?;
                file.write_all_at(&self.text(version, 0..lines), 0)?;
                // Only a file that is renamed over another needs no `fsync` to come back whole.
                if old.lines == 0 || choice == 7 {
                    W::sync(&file)?;
                }
                announce(State { version, lines });
                self.way.rename(&draft, &path)?;
            }
        }
        promise.written.set(promise.tried.get());
        Ok(())
    }
}
