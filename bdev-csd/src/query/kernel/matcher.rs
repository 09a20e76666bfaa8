//! A pattern, compiled so that no match spans two lines.

use memchr::memmem::Finder;
use regex_automata::Input;
use regex_automata::meta::{Cache, Regex};
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{
    Class, ClassBytes, ClassBytesRange, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look,
    Repetition,
};

/// The most memory that one compiled form of a regular expression takes.
pub const COMPILED_BYTES: usize = 4 << 20;

pub enum Matcher {
    Literal(Box<Finder<'static>>),
    Regex(Box<Compiled>),
}

pub struct Compiled {
    regex: Regex,
    cache: Cache,
    pub hir: Hir,
}

impl Matcher {
    /// Each line of `pattern` is an alternative, as for grep.
    pub fn new(pattern: &[u8], literal: bool, ignore_case: bool) -> Result<Matcher, String> {
        let plain = |bytes: &[u8]| Matcher::Literal(Box::new(Finder::new(bytes).into_owned()));
        if literal && !ignore_case && !pattern.contains(&b'\n') {
            return Ok(plain(pattern));
        }
        if !literal {
            check_classes(pattern, ignore_case)?;
        }
        let lines = pattern.split(|&byte| byte == b'\n');
        let parsed = lines.map(|line| parse(line, literal, ignore_case).and_then(within_line));
        let hir = Hir::alternation(parsed.collect::<Result<_, _>>()?);
        if let HirKind::Literal(bytes) = hir.kind() {
            return Ok(plain(&bytes.0));
        }
        let config = Regex::config()
            .utf8_empty(false)
            .nfa_size_limit(Some(COMPILED_BYTES))
            .hybrid_cache_capacity(COMPILED_BYTES);
        let regex = Regex::builder().configure(config).build_from_hir(&hir).map_err(|_| {
            let limit = COMPILED_BYTES >> 20;
            format!(
                "the pattern is too large: compiled, it takes over {limit} MiB; repeat less in it"
            )
        })?;
        Ok(Matcher::Regex(Box::new(Compiled { cache: regex.create_cache(), regex, hir })))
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
fn check_classes(pattern: &[u8], ignore_case: bool) -> Result<(), String> {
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
    if rests().filter(is_wide).count() > most {
        return Err(format!(
            "the pattern is too large: it has over {most} classes such as \\w; repeat one with {{n}} instead"
        ));
    }
    Ok(())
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
    fn many_wide_classes_are_refused_before_they_are_expanded() {
        let refused = |pattern: String, ignore_case| {
            Matcher::new(pattern.as_bytes(), false, ignore_case)
                .is_err_and(|cause| cause.contains("classes"))
        };
        assert!(refused(r"[\S]".repeat(65), true) && refused(r"\w".repeat(1025), false));
        assert!(refused(format!("(?si){}", "[a-\u{10ffff}]".repeat(65)), false));
        assert!(!refused(r"[\S]".repeat(65), false) && !refused("[a-z]".repeat(200), true));
    }
}
