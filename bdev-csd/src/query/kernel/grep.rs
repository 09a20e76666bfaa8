//! Finding the lines that match, in text that is cut anywhere.

use format::query::{Finding, MAX_LINE, Problem, Report};
use memchr::{memchr, memchr_iter, memrchr};

use super::SLICE;
use super::long_line::LongLine;
use super::matcher::Matcher;
use crate::query::findings::Sink;

/// The steps of an automaton that one search may take at worst. Text seldom comes near that.
const WORK: usize = 64 * SLICE;

pub struct Grep {
    matcher: Matcher,
    report: Report,
    /// The most text to take at once. A line of over twice this is searched as it goes by.
    pub slice: usize,
    /// The front of the line that has not ended, unless that is `dropped`.
    carry: Vec<u8>,
    is_long: bool,
    dropped: bool,
    long: LongLine,
    /// The number of that line. Only [`Report::Lines`] keeps count.
    number: u64,
    matches: u64,
}

impl Grep {
    pub fn new(matcher: Matcher, report: Report) -> Grep {
        let (carry, is_long, dropped, long, number, matches) = Default::default();
        let slice = (WORK / matcher.steps_per_byte()).clamp(64, SLICE);
        Grep { matcher, report, slice, carry, is_long, dropped, long, number, matches }
    }

    pub fn begin(&mut self) {
        self.drop_line();
        (self.number, self.matches) = (1, 0);
    }

    fn drop_line(&mut self) {
        self.carry.clear();
        self.carry.shrink_to(4 * SLICE);
        (self.is_long, self.dropped) = (false, false);
    }

    fn has_line(&self) -> bool {
        self.is_long || !self.carry.is_empty()
    }

    pub fn has_enough(&self) -> bool {
        self.report == Report::Files && self.matches > 0
    }

    /// Takes more of the file, or the `last` of it.
    #[inline]
    pub fn text(&mut self, mut text: &[u8], last: bool, sink: &mut Sink<'_>) {
        if self.has_line() {
            let Some(end) = memchr(b'\n', text) else { return self.extend_line(text) };
            self.extend_line(&text[..end]);
            self.end_line(sink);
            text = &text[end + 1..];
        }
        if last && !text.is_empty() {
            return self.search(text.strip_suffix(b"\n").unwrap_or(text), false, sink);
        }
        if let Some(end) = memrchr(b'\n', text) {
            self.search(&text[..end], true, sink);
            text = &text[end + 1..];
        }
        self.extend_line(text);
    }

    /// Takes one NUL if only the automaton cares about the line. Says so, and whether any number
    /// more would change nothing.
    pub fn try_zero(&mut self) -> Option<bool> {
        self.dropped.then(|| self.long.feed_zero(&self.matcher))
    }

    /// Searches whole `lines`, which lack the last newline. Keeps count of them if `more` follow.
    #[inline]
    fn search(&mut self, mut lines: &[u8], more: bool, sink: &mut Sink<'_>) {
        let numbered = self.report == Report::Lines;
        while !self.has_enough()
            && let Some(found) = self.matcher.find(lines)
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

    fn extend_line(&mut self, text: &[u8]) {
        if !self.is_long && self.carry.len() + text.len() > 2 * self.slice {
            self.is_long = true;
            self.long.begin(&self.matcher);
            self.long.feed(&self.matcher, &self.carry);
        }
        if self.is_long {
            self.long.feed(&self.matcher, text);
            let longest = match self.report {
                Report::Lines => MAX_LINE,
                _ if self.matcher.needs_whole_lines() => self.longest_whole(),
                _ => 0,
            };
            self.dropped |= self.carry.len() + text.len() > longest;
        }
        if !self.dropped {
            self.carry.extend_from_slice(text);
        }
    }

    /// The longest line that is searched at once, when there is no other way.
    fn longest_whole(&self) -> usize {
        32 * self.slice
    }

    fn end_line(&mut self, sink: &mut Sink<'_>) {
        let streamed = if self.is_long { self.long.end() } else { None };
        let fits = !self.dropped && self.carry.len() <= self.longest_whole();
        let whole = || fits.then(|| self.matcher.find(&self.carry).is_some());
        let (matched, number) = (streamed.or_else(whole), self.number);
        self.matches += u64::from(matched == Some(true));
        match (matched, self.report) {
            (Some(false), _) | (Some(true), Report::Counts | Report::Files) => {}
            (None, _) => sink.push(Finding::Problem(Problem::WordBoundary)),
            (Some(true), _) if !self.dropped => {
                sink.push(Finding::Line { number, text: &self.carry })
            }
            _ => sink.push(Finding::Problem(Problem::LongLine)),
        }
        self.number += 1;
        self.drop_line();
    }

    pub fn end(&mut self, sink: &mut Sink<'_>) {
        if self.has_line() && !self.has_enough() {
            self.end_line(sink);
        }
        if self.report != Report::Lines && self.matches > 0 {
            sink.push(Finding::Count(self.matches));
        }
    }
}
