//! Standard output, which may be a terminal or a pipe that closes early.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, IsTerminal, Stdout, Write as _};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// The reader of standard output has gone, which ends a command without a message.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct ClosedPipe;

/// Buffered standard output whose failures are errors, where `println!` would panic.
pub struct Output {
    stream: BufWriter<Stdout>,
    terminal: bool,
    has_failed: bool,
}

impl Output {
    pub fn new() -> Output {
        Output {
            stream: BufWriter::new(io::stdout()),
            terminal: io::stdout().is_terminal(),
            has_failed: false,
        }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write_all(bytes).map_err(|error| self.failed(error))
    }

    pub fn text(&mut self, text: impl Display) -> Result<()> {
        write!(self.stream, "{text}").map_err(|error| self.failed(error))
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.stream, "{text}").map_err(|error| self.failed(error))
    }

    /// Writes a file name: escaped for a terminal, and byte for byte for a program.
    pub fn name(&mut self, name: &Path) -> Result<()> {
        if self.terminal {
            self.text(printable(name))
        } else {
            self.bytes(name.as_os_str().as_bytes())
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stream.flush().map_err(|error| self.failed(error))
    }

    /// Whether a write has failed, after which there is no point in going on.
    pub fn has_failed(&self) -> bool {
        self.has_failed
    }

    fn failed(&mut self, error: io::Error) -> anyhow::Error {
        self.has_failed = true;
        match error.kind() {
            io::ErrorKind::BrokenPipe => ClosedPipe.into(),
            _ => anyhow::Error::new(error).context("cannot write to standard output"),
        }
    }
}

/// A bar for work on `bytes`. It draws itself only on a terminal, and clears itself when dropped.
pub fn progress(bytes: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(
        "{wide_bar} {bytes}/{total_bytes} {binary_bytes_per_sec} {eta} left",
    )?;
    let bar = ProgressBar::new(bytes).with_style(style).with_finish(ProgressFinish::AndClear);
    bar.tick();
    Ok(bar)
}

/// Writes one line to standard error. If that is closed there is nobody left to tell.
pub fn tell(message: impl Display) {
    let line = format!("csdfs: {}\n", printable(message.to_string()));
    let _ = io::stderr().write_all(line.as_bytes());
}

/// `name` with escapes for whatever a terminal would act on, and for bytes that are not UTF-8.
pub fn printable(name: impl AsRef<Path>) -> String {
    let mut text = String::new();
    for chunk in name.as_ref().as_os_str().as_bytes().utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders_text = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            match c {
                c if c.is_ascii_control() => text.extend((c as u8).escape_ascii().map(char::from)),
                c if c.is_control() || reorders_text => text.extend(c.escape_unicode()),
                c => text.push(c),
            }
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn only_what_a_terminal_would_act_on_is_escaped() {
        assert_eq!(printable("/naïve 名前's"), "/naïve 名前's");
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}"), r"a\x1b[2J\n\u{9b}\u{202e}");
        assert_eq!(printable(OsStr::from_bytes(b"caf\xe9")), r"caf\xe9");
    }
}
