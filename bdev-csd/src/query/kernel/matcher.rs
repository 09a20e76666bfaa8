//! A pattern, compiled so that no match spans two lines.

use memchr::memmem::Finder;
use regex_automata::meta::{Cache, Regex};
use regex_automata::util::prefilter::Prefilter;
use regex_automata::{Input, MatchKind};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::literal::{ExtractKind, Extractor};
use regex_syntax::hir::{
    Class, ClassBytes, ClassBytesRange, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look,
    Repetition,
};

/// The most memory that one compiled form of a regular expression takes.
pub const COMPILED_BYTES: usize = 4 << 20;
/// The limit that compiling is tried with first. Each further try has four times as much.
const FIRST_LIMIT: usize = 256 << 10;
/// The memory of the parts of a regular expression that no limit covers, such as its prefilter.
const UNLIMITED_BYTES: usize = 1 << 20;
/// The most bytes of literals that a prefilter looks for. Each can cost it 2 KiB of tables.
const PREFILTER_BYTES: usize = 1500;

/// A pattern as it was given, which can be compiled any number of times.
pub struct Pattern {
    text: Box<[u8]>,
    literal: bool,
    ignore_case: bool,
    /// The memory that parsing it takes at most.
    parsed_bytes: usize,
    /// The limit on each compiled form for the next try.
    limit: usize,
}

pub enum Matcher {
    Literal(Box<Finder<'static>>),
    Regex(Box<Compiled>),
}

pub struct Compiled {
    regex: Regex,
    cache: Cache,
    pub hir: Hir,
    /// The memory of `regex` and `hir`, and that of `cache` when it is new.
    bytes: usize,
    new_cache_bytes: usize,
}

impl Pattern {
    /// Each line of `text` is an alternative, as for grep.
    pub fn new(text: &[u8], literal: bool, ignore_case: bool) -> Result<Pattern, String> {
        let wide_classes = if literal { 0 } else { count_classes(text, ignore_case)? };
        let parsed_bytes = text.len() * 512 + wide_classes * (8 << 10);
        Ok(Pattern { text: text.into(), literal, ignore_case, parsed_bytes, limit: FIRST_LIMIT })
    }

    pub fn len(&self) -> usize {
        self.text.len()
    }

    fn is_plain(&self) -> bool {
        self.literal && !self.ignore_case && !self.text.contains(&b'\n')
    }

    /// The memory that compiling one form of it takes, once it has compiled.
    pub fn form_bytes(&self) -> usize {
        if self.is_plain() { 0 } else { self.limit }
    }

    /// The memory that the next call of [`compile`](Self::compile) takes at its peak: the compiler's
    /// own, and the forms that search forwards and backwards. Measured peaks are below 2.7 limits.
    pub fn compiling_bytes(&self) -> usize {
        match self.is_plain() {
            true => self.len(),
            false => (3 * self.limit + self.parsed_bytes).min(3 * COMPILED_BYTES) + UNLIMITED_BYTES,
        }
    }

    /// Gives `None` if the pattern has to be tried again with more memory.
    pub fn compile(&mut self) -> Result<Option<Matcher>, String> {
        let plain = |bytes: &[u8]| Matcher::Literal(Box::new(Finder::new(bytes).into_owned()));
        if self.is_plain() {
            return Ok(Some(plain(&self.text)));
        }
        let lines = self.text.split(|&byte| byte == b'\n');
        let parsed =
            lines.map(|line| parse(line, self.literal, self.ignore_case).and_then(within_line));
        let hir = Hir::alternation(parsed.collect::<Result<_, _>>()?);
        if let HirKind::Literal(bytes) = hir.kind() {
            return Ok(Some(plain(&bytes.0)));
        }
        let mut config = Regex::config()
            .utf8_empty(false)
            .nfa_size_limit(Some(self.limit))
            .hybrid_cache_capacity(COMPILED_BYTES);
        if has_many_literals(&hir) {
            config = config.auto_prefilter(false).prefilter(short_prefilter(&hir));
        }
        match Regex::builder().configure(config).build_from_hir(&hir) {
            Ok(regex) => {
                let (cache, bytes) = (regex.create_cache(), regex.memory_usage() + weigh(&hir));
                let new_cache_bytes = cache.memory_usage();
                let compiled = Compiled { regex, cache, hir, bytes, new_cache_bytes };
                Ok(Some(Matcher::Regex(Box::new(compiled))))
            }
            Err(_) if self.limit < COMPILED_BYTES => {
                self.limit *= 4;
                Ok(None)
            }
            Err(_) => Err(format!(
                "the pattern is too large: compiled, it takes over {} MiB; repeat less in it",
                COMPILED_BYTES >> 20
            )),
        }
    }
}

impl Matcher {
    /// The memory that it has now. What a cache has grown by may take twice that room.
    pub fn weight(&self) -> usize {
        match self {
            Matcher::Literal(finder) => size_of::<Finder>() + finder.needle().len(),
            Matcher::Regex(compiled) => {
                let cache = compiled.cache.memory_usage();
                compiled.bytes + cache + cache.saturating_sub(compiled.new_cache_bytes)
            }
        }
    }

    pub fn drop_cache(&mut self) {
        if let Matcher::Regex(compiled) = self {
            compiled.cache = compiled.regex.create_cache();
        }
    }

    /// An offset in the first matching line, or at its end. `lines` lacks its last newline.
    #[inline]
    pub fn find(&mut self, lines: &[u8]) -> Option<usize> {
        match self {
            Matcher::Literal(finder) => finder.find(lines),
            Matcher::Regex(compiled) => {
                let Compiled { regex, cache, .. } = &mut **compiled;
                let found = regex.search_half_with(cache, &Input::new(lines).earliest(true));
                found.map(|found| found.offset())
            }
        }
    }

    /// The most states that a search can be in at once, roughly.
    pub fn steps_per_byte(&self) -> usize {
        match self {
            Matcher::Literal(_) => 1,
            Matcher::Regex(compiled) => positions(&compiled.hir).max(1),
        }
    }

    /// Whether some lines can be searched only when they are in memory whole.
    pub fn needs_whole_lines(&self) -> bool {
        matches!(self, Matcher::Regex(it) if it.hir.properties().look_set().contains_word_unicode())
    }
}

/// Expanding a class of most of Unicode takes memory, and folding its case takes milliseconds. Both
/// come before the compiler's own limit, and cannot yield. The count errs on the high side.
fn count_classes(pattern: &[u8], ignore_case: bool) -> Result<usize, String> {
    let rests = || (0..pattern.len()).map(|at| &pattern[at..]);
    let sets_flag = |rest: &[u8]| {
        rest.strip_prefix(b"(?").is_some_and(|flags| {
            flags.iter().take_while(|flag| flag.is_ascii_alphabetic()).any(|&flag| flag == b'i')
        })
    };
    let most = if ignore_case || rests().any(sets_flag) { 64 } else { 1024 };
    let is_wide = |rest: &&[u8]| {
        matches!(
            rest,
            [b'\\', b'p' | b'P' | b'w' | b'W' | b'S' | b'D', ..]
                | [b'[' | b':', b'^', ..]
                | [b'-', 0x80..=0xff, ..]
                | [b'-', b'\\', b'x' | b'u' | b'U', ..]
        )
    };
    let count = rests().filter(is_wide).count();
    if count > most {
        return Err(format!(
            "the pattern is too large: it has over {most} classes such as \\w; repeat one with {{n}} instead"
        ));
    }
    Ok(count)
}

/// Whether a prefilter for the literals at either end of `hir`, or inside it, could take many MiB.
fn has_many_literals(hir: &Hir) -> bool {
    let has_many = |kind, hir: &Hir| {
        let found = Extractor::new().kind(kind).extract(hir);
        let literals = found.literals().unwrap_or_default();
        literals.iter().map(|literal| literal.len()).sum::<usize>() > PREFILTER_BYTES
    };
    let inner = if let HirKind::Concat(subs) = hir.kind() { &subs[..] } else { &[] };
    has_many(ExtractKind::Suffix, hir)
        || inner.iter().chain([hir]).any(|hir| has_many(ExtractKind::Prefix, hir))
}

/// A prefilter for the first few bytes of what `hir` matches, if it has one.
fn short_prefilter(hir: &Hir) -> Option<Prefilter> {
    const LITERALS: usize = 250;
    let mut extractor = Extractor::new();
    let mut prefixes =
        extractor.limit_total(LITERALS).limit_literal_len(PREFILTER_BYTES / LITERALS).extract(hir);
    prefixes.optimize_for_prefix_by_preference();
    Prefilter::new(MatchKind::LeftmostFirst, prefixes.literals()?)
}

/// The memory of a parsed pattern, roughly.
fn weigh(hir: &Hir) -> usize {
    let own = match hir.kind() {
        HirKind::Literal(bytes) => bytes.0.len(),
        HirKind::Class(Class::Unicode(class)) => 2 * size_of_val(class.ranges()),
        _ => 0,
    };
    192 + own + hir.kind().subs().iter().map(weigh).sum::<usize>()
}

/// The bytes and classes in a pattern that has compiled, with its repetitions written out.
fn positions(hir: &Hir) -> usize {
    match hir.kind() {
        HirKind::Literal(bytes) => bytes.0.len(),
        HirKind::Repetition(it) => {
            positions(&it.sub).saturating_mul(it.max.unwrap_or(it.min).max(1) as usize)
        }
        kind => kind.subs().iter().map(positions).fold(1, usize::saturating_add),
    }
}

fn parse(pattern: &[u8], literal: bool, ignore_case: bool) -> Result<Hir, String> {
    let mut text = String::new();
    for chunk in pattern.utf8_chunks() {
        match literal {
            true => regex_syntax::escape_into(chunk.valid(), &mut text),
            false => text.push_str(chunk.valid()),
        }
        if !literal && let Some(byte) = chunk.invalid().first() {
            return Err(format!(
                "the pattern is not UTF-8; write that byte as (?-u:\\x{byte:02X})"
            ));
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("(?-u:\\x{byte:02X})")));
    }
    let mut parser = ParserBuilder::new()
        .utf8(false)
        .multi_line(true)
        .case_insensitive(ignore_case)
        .nest_limit(100)
        .build();
    parser.parse(&text).map_err(|error| {
        let (cause, column) = match &error {
            regex_syntax::Error::Parse(error) => (error.kind().to_string(), error.span().start.column),
            regex_syntax::Error::Translate(error) => (error.kind().to_string(), error.span().start.column),
            _ => (error.to_string(), 1),
        };
        format!("the pattern is no regular expression: {cause}, at character {column}; escape that, or search for it literally")
    })
}

/// Takes the newline out of every class, and makes the ends of the text those of a line.
fn within_line(hir: Hir) -> Result<Hir, String> {
    let all = |subs: Vec<Hir>| subs.into_iter().map(within_line).collect::<Result<Vec<_>, _>>();
    Ok(match hir.into_kind() {
        HirKind::Empty => Hir::empty(),
        HirKind::Literal(bytes) if bytes.0.contains(&b'\n') => {
            return Err(
                "the pattern cannot match \\n, since each line is searched by itself".into()
            );
        }
        HirKind::Literal(bytes) => Hir::literal(bytes.0),
        HirKind::Class(Class::Unicode(mut class)) => {
            class.difference(&ClassUnicode::new([ClassUnicodeRange::new('\n', '\n')]));
            Hir::class(Class::Unicode(class))
        }
        HirKind::Class(Class::Bytes(mut class)) => {
            class.difference(&ClassBytes::new([ClassBytesRange::new(b'\n', b'\n')]));
            Hir::class(Class::Bytes(class))
        }
        HirKind::Look(Look::Start) => Hir::look(Look::StartLF),
        HirKind::Look(Look::End) => Hir::look(Look::EndLF),
        HirKind::Look(look) => Hir::look(look),
        HirKind::Repetition(Repetition { min, max, greedy, sub }) => {
            Hir::repetition(Repetition { min, max, greedy, sub: Box::new(within_line(*sub)?) })
        }
        HirKind::Capture(capture) => within_line(*capture.sub)?,
        HirKind::Concat(subs) => Hir::concat(all(subs)?),
        HirKind::Alternation(subs) => Hir::alternation(all(subs)?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_long_words_takes_no_more_than_was_claimed_for_it() {
        let mut random = fastrand::Rng::with_seed(1);
        let words = [(); 240].map(|()| String::from_iter((0..60).map(|_| random.alphanumeric())));
        for text in [words.join("\n"), format!(r"\d+({})\d+", words.join("|"))] {
            let mut pattern = Pattern::new(text.as_bytes(), false, false).unwrap();
            let mut matcher =
                std::iter::repeat_with(|| pattern.compile().unwrap()).flatten().next().unwrap();
            assert!(matcher.weight() < pattern.compiling_bytes().min(COMPILED_BYTES));
            assert!(matcher.find(format!("a 1{}2", words[77]).as_bytes()).is_some());
            assert!(matcher.find(format!("a 1{}2", &words[77][..59]).as_bytes()).is_none());
        }
    }

    #[test]
    fn many_wide_classes_are_refused_before_they_are_expanded() {
        let refused = |pattern: String, ignore_case| {
            Pattern::new(pattern.as_bytes(), false, ignore_case)
                .is_err_and(|cause| cause.contains("classes"))
        };
        assert!(refused(r"[\S]".repeat(65), true) && refused(r"\w".repeat(1025), false));
        assert!(refused(format!("(?si){}", "[a-\u{10ffff}]".repeat(65)), false));
        assert!(!refused(r"[\S]".repeat(65), false) && !refused("[a-z]".repeat(200), true));
    }
}
