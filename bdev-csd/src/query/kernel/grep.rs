//! Finding the lines that match, in text that is cut anywhere.
//!
//! A long line is not kept. It is searched as it goes by, and if it matches, the file is read again
//! from the start of that line, which then goes out in parts.

use memchr::{memchr, memchr_iter, memrchr};
use protocol::query::{Finding, MAX_LINE, Problem, Report};

use super::long_line::LongLine;
use super::matcher::{Matcher, Pattern};
use super::{Needs, SLICE};
use crate::query::findings::Sink;

/// The steps of an automaton that one search may take at worst. Text seldom comes near that.
const WORK: usize = 64 * SLICE;

/// The longest line that is kept in order to be printed.
const LONGEST_KEPT: usize = 2 * SLICE;

pub struct Grep {
    pattern: Pattern,
    /// `None` while the kernel is parked.
    matcher: Option<Matcher>,
    report: Report,
    /// The most text to take at once. A line of over twice this is searched as it goes by.
    pub slice: usize,
    /// The line that has not ended: how it is dealt with, and its length so far.
    line: Line,
    line_len: u64,
    /// The front of that line, unless it is too long.
    carry: Vec<u8>,
    long: LongLine,
    /// The number of that line. Only [`Report::Lines`] keeps count.
    number: u64,
    matches: u64,
    /// It takes no more text until the file has gone back to the start of that line.
    rewinds: bool,
    /// The most working memory that it has had, without the matcher's cache.
    peak: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Line {
    Short,
    Long,
    /// It has matched, and is going by a second time to be printed.
    Printed,
}

impl Grep {
    pub fn new(pattern: Pattern, report: Report) -> Grep {
        Grep {
            pattern,
            matcher: None,
            report,
            slice: SLICE,
            line: Line::Short,
            line_len: 0,
            carry: Vec::new(),
            long: LongLine::default(),
            number: 1,
            matches: 0,
            rewinds: false,
            peak: 0,
        }
    }

    pub fn needs(&self) -> Needs {
        let working = match &self.matcher {
            Some(matcher) => {
                // The next slice may bring the first long line, for which another form is compiled.
                let long = self.long.weight().max(self.pattern.form_bytes());
                matcher.weight() + long + self.carry.capacity().max(2 * LONGEST_KEPT)
            }
            // Coming back with less than it has needed would only get it parked again.
            None => (self.pattern.compiling_bytes() + 2 * LONGEST_KEPT).max(self.peak),
        };
        Needs { kept: self.pattern.len(), working }
    }

    pub fn prepare(&mut self) -> Result<bool, String> {
        if self.matcher.is_none() {
            self.matcher = self.pattern.compile()?;
            let Some(matcher) = &self.matcher else { return Ok(false) };
            self.slice = (WORK / matcher.steps_per_byte()).clamp(64, SLICE);
        }
        Ok(true)
    }

    pub fn drop_cache(&mut self) {
        self.matcher.iter_mut().for_each(Matcher::drop_cache);
    }

    pub fn park(&mut self) {
        self.drop_cache();
        if self.matcher.is_some() {
            self.peak = self.peak.max(self.needs().working);
            self.matcher = None;
        }
        if self.line != Line::Printed {
            self.rewinds |= self.has_line();
            self.drop_line();
        }
        self.carry = Vec::new();
        self.long = LongLine::default();
    }

    pub fn is_midway(&self) -> bool {
        self.line == Line::Long && self.line_len > LONGEST_KEPT as u64
    }

    /// Says, once, that the next text has to start where the line does.
    pub fn take_rewind(&mut self) -> bool {
        std::mem::take(&mut self.rewinds)
    }

    /// The bytes of the line that has not ended, unless that is to be read again.
    pub fn line_len(&self) -> Option<u64> {
        (!self.rewinds).then_some(self.line_len)
    }

    pub fn begin(&mut self) {
        self.drop_line();
        (self.number, self.matches, self.rewinds) = (1, 0, false);
    }

    fn drop_line(&mut self) {
        self.carry.clear();
        self.carry.shrink_to(2 * LONGEST_KEPT);
        (self.line, self.line_len) = (Line::Short, 0);
    }

    fn has_line(&self) -> bool {
        self.line_len > 0 || self.line == Line::Printed
    }

    fn is_line_kept(&self) -> bool {
        self.carry.len() as u64 == self.line_len
    }

    pub fn has_enough(&self) -> bool {
        self.report == Report::Files && self.matches > 0
    }

    /// Takes more of the file, or the `last` of it.
    #[inline]
    pub fn text(&mut self, mut text: &[u8], last: bool, sink: &mut Sink<'_>) {
        if self.has_line() {
            let Some(end) = memchr(b'\n', text) else { return self.extend_line(text, sink) };
            self.extend_line(&text[..end], sink);
            self.end_line(sink);
            if self.rewinds {
                return;
            }
            text = &text[end + 1..];
        }
        if last && !text.is_empty() {
            return self.search(text.strip_suffix(b"\n").unwrap_or(text), false, sink);
        }
        if let Some(end) = memrchr(b'\n', text) {
            self.search(&text[..end], true, sink);
            text = &text[end + 1..];
        }
        self.extend_line(text, sink);
    }

    /// Takes one NUL if only the automaton cares about the line. Says so, and whether any number
    /// more would change nothing.
    pub fn try_zero(&mut self) -> Option<bool> {
        let may_be_printed = self.report == Report::Lines && self.line_len <= MAX_LINE as u64;
        let is_unwanted = self.line == Line::Long && !self.is_line_kept() && !may_be_printed;
        is_unwanted.then(|| self.long.feed_zero(prepared(&mut self.matcher)))
    }

    /// Searches whole `lines`, which lack the last newline. Keeps count of them if `more` follow.
    #[inline]
    fn search(&mut self, mut lines: &[u8], more: bool, sink: &mut Sink<'_>) {
        let numbered = self.report == Report::Lines;
        while !self.has_enough()
            && let Some(found) = prepared(&mut self.matcher).find(lines)
        {
            self.matches += 1;
            let end = memchr(b'\n', &lines[found..]).map_or(lines.len(), |end| found + end);
            if numbered {
                let start = memrchr(b'\n', &lines[..found]).map_or(0, |before| before + 1);
                self.number += memchr_iter(b'\n', &lines[..start]).count() as u64;
                sink.push(Finding::Line { number: self.number, text: &lines[start..end] });
                self.number += 1;
            }
            let Some(rest) = lines.get(end + 1..) else { return };
            lines = rest;
        }
        if numbered && more {
            self.number += memchr_iter(b'\n', lines).count() as u64 + 1;
        }
    }

    fn extend_line(&mut self, text: &[u8], sink: &mut Sink<'_>) {
        if text.is_empty() {
            return;
        }
        let (was_kept, before) = (self.is_line_kept(), self.line_len);
        self.line_len += text.len() as u64;
        if self.line == Line::Printed {
            return sink.push(Finding::LinePart { first: before == 0, text });
        }
        let (longest_whole, matcher) = (self.longest_whole(), &*prepared(&mut self.matcher));
        if self.line == Line::Short && self.line_len > 2 * self.slice as u64 {
            self.line = Line::Long;
            self.long.begin(matcher);
            self.long.feed(matcher, &self.carry);
        }
        let mut longest = LONGEST_KEPT;
        if self.line == Line::Long {
            self.long.feed(matcher, text);
            longest = longest.max(if matcher.needs_whole_lines() { longest_whole } else { 0 });
        }
        if was_kept && self.line_len <= longest as u64 {
            self.carry.extend_from_slice(text);
        } else if was_kept {
            self.carry.clear();
            self.carry.shrink_to(2 * LONGEST_KEPT);
        }
    }

    /// The longest line that is searched at once, when there is no other way.
    fn longest_whole(&self) -> usize {
        32 * self.slice
    }

    fn end_line(&mut self, sink: &mut Sink<'_>) {
        let number = self.number;
        if self.line == Line::Printed {
            sink.push(Finding::LineEnd { number });
            self.number += 1;
            return self.drop_line();
        }
        let streamed = if self.line == Line::Long { self.long.end() } else { None };
        let fits = self.is_line_kept() && self.carry.len() <= self.longest_whole();
        let whole = || fits.then(|| prepared(&mut self.matcher).find(&self.carry).is_some());
        let matched = streamed.or_else(whole);
        self.matches += u64::from(matched == Some(true));
        match (matched, self.report) {
            (Some(false), _) | (Some(true), Report::Counts | Report::Files) => {}
            (None, _) => sink.push(Finding::Problem(Problem::WordBoundary)),
            (Some(true), _) if self.line_len <= LONGEST_KEPT as u64 => {
                sink.push(Finding::Line { number, text: &self.carry })
            }
            (Some(true), _) if self.line_len <= MAX_LINE as u64 => {
                self.drop_line();
                (self.line, self.rewinds) = (Line::Printed, true);
                return;
            }
            _ => sink.push(Finding::Problem(Problem::LongLine)),
        }
        self.number += 1;
        self.drop_line();
    }

    pub fn end(&mut self, sink: &mut Sink<'_>) {
        if self.has_line() && !self.has_enough() && !self.rewinds {
            self.end_line(sink);
        }
        if self.report != Report::Lines && self.matches > 0 {
            sink.push(Finding::Count(self.matches));
        }
    }
}

#[inline]
fn prepared(matcher: &mut Option<Matcher>) -> &mut Matcher {
    matcher.as_mut().expect("a kernel is prepared before it gets text")
}
