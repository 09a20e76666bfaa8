//! Searching one line as it goes by, when it is too long to search at once or to keep.

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::start;
use regex_syntax::hir::Hir;

use super::matcher::{COMPILED_BYTES, Matcher};

#[derive(Default)]
pub struct LongLine {
    /// Built for the first long line.
    automaton: Option<Box<(DFA, Cache)>>,
    state: State,
}

#[derive(Default)]
enum State {
    /// The last bytes, in which a literal may have begun.
    Tail(Vec<u8>),
    Automaton(LazyStateID),
    Matched,
    /// The automaton has met something that it cannot decide.
    #[default]
    Unknown,
}

fn automaton(hir: &Hir) -> Option<Box<(DFA, Cache)>> {
    let config = thompson::Config::new()
        .utf8(false)
        .which_captures(WhichCaptures::None)
        .nfa_size_limit(Some(COMPILED_BYTES));
    let nfa = thompson::Compiler::new().configure(config).build_from_hir(hir).ok()?;
    let config = DFA::config().unicode_word_boundary(true).skip_cache_capacity_check(true);
    let dfa = DFA::builder().configure(config).build_from_nfa(nfa).ok()?;
    let cache = dfa.create_cache();
    Some(Box::new((dfa, cache)))
}

impl LongLine {
    /// The memory that it has now. A cache may have twice the room that it uses.
    pub fn weight(&self) -> usize {
        let automaton = self.automaton.as_deref();
        let tail = if let State::Tail(tail) = &self.state { tail.capacity() } else { 0 };
        tail + automaton
            .map_or(0, |(dfa, cache)| dfa.get_nfa().memory_usage() + 2 * cache.memory_usage())
    }

    pub fn begin(&mut self, matcher: &Matcher) {
        self.state = match matcher {
            Matcher::Literal(_) => State::Tail(Vec::new()),
            Matcher::Regex(compiled) => {
                self.automaton = self.automaton.take().or_else(|| automaton(&compiled.hir));
                let start = self
                    .automaton
                    .as_deref_mut()
                    .and_then(|(dfa, cache)| dfa.start_state(cache, &start::Config::new()).ok());
                start.map_or(State::Unknown, State::Automaton)
            }
        };
    }

    pub fn feed(&mut self, matcher: &Matcher, bytes: &[u8]) {
        match (&mut self.state, matcher, self.automaton.as_deref_mut()) {
            (State::Tail(tail), Matcher::Literal(finder), _) => {
                let overlap = finder.needle().len();
                tail.extend_from_slice(&bytes[..overlap.min(bytes.len())]);
                if finder.find(tail).or_else(|| finder.find(bytes)).is_some() {
                    self.state = State::Matched;
                    return;
                }
                if bytes.len() > overlap {
                    tail.extend_from_slice(&bytes[bytes.len() - overlap..]);
                }
                tail.drain(..tail.len().saturating_sub(overlap));
            }
            (State::Automaton(state), _, Some((dfa, cache))) => {
                for &byte in bytes {
                    match dfa.next_state(cache, *state, byte) {
                        Ok(next) if !next.is_match() && !next.is_quit() => *state = next,
                        next => {
                            let matched = next.is_ok_and(|next| next.is_match());
                            self.state = if matched { State::Matched } else { State::Unknown };
                            return;
                        }
                    }
                }
            }
            _ => {}
        }
    }

    /// Feeds one zero, and says whether any number more would change nothing.
    pub fn feed_zero(&mut self, matcher: &Matcher) -> bool {
        let position = |line: &LongLine| match (&line.state, &line.automaton) {
            // A state's number means another state once the cache has been cleared.
            (State::Automaton(state), Some(automaton)) => Some((*state, automaton.1.clear_count())),
            _ => None,
        };
        let before = position(self);
        self.feed(matcher, &[0]);
        match (&self.state, matcher) {
            (State::Tail(tail), Matcher::Literal(finder)) => {
                tail.len() == finder.needle().len() && tail.iter().all(|&byte| byte == 0)
            }
            _ => position(self) == before,
        }
    }

    /// Whether the line matches, if that is known.
    pub fn end(&mut self) -> Option<bool> {
        match (std::mem::take(&mut self.state), self.automaton.as_deref_mut()) {
            (State::Tail(_), _) => Some(false),
            (State::Matched, _) => Some(true),
            (State::Automaton(state), Some((dfa, cache))) => {
                dfa.next_eoi_state(cache, state).ok().map(|last| last.is_match())
            }
            _ => None,
        }
    }
}
