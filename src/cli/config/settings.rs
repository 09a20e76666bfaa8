//! Turning the keys of a TOML document into the flags of the same names.

use std::ops::Range;

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, Command};
use toml::de::{DeTable, DeValue};

use crate::cli::failure::usage_cause;

/// The flag that names the file. It is no key of the file.
pub const FLAG: &str = "config";

/// One key, as flags.
pub struct Setting {
    pub line: usize,
    pub key: String,
    pub flag: Arg,
    /// The words for the command line. There are none for `false` or an empty list.
    pub words: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub struct Mistake {
    pub line: usize,
    pub key: Option<String>,
    pub cause: String,
}

impl Setting {
    pub fn mistake(&self, cause: String) -> Mistake {
        Mistake { line: self.line, key: Some(self.key.clone()), cause }
    }
}

/// The settings of `text` for `command`, in the order of their lines. Each value is checked alone.
pub fn parse(text: &str, command: &Command) -> Result<Vec<Setting>, Mistake> {
    let line_at = |span: Range<usize>| {
        1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count()
    };
    let table = DeTable::parse(text)
        .map_err(|error| syntax_mistake(text, error.span().map_or(1, line_at), error.message()))?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in entries {
        let (line, key) = (line_at(key.span()), key.get_ref().to_string());
        let mistake = |cause| Mistake { line, key: Some(key.clone()), cause };
        if value.get_ref().is_table() {
            return Err(mistake("there are no sections; write every key at the top".into()));
        }
        let flag = find(command, &key).map_err(mistake)?;
        if let Some(first) = settings.iter().find(|first| first.flag.get_id() == flag.get_id()) {
            return Err(mistake(format!("line {} sets it too; remove one", first.line)));
        }
        let words = words(flag, value.get_ref()).map_err(mistake)?;
        check(command, &words).map_err(mistake)?;
        settings.push(Setting { line, key, flag: flag.clone(), words });
    }
    Ok(settings)
}

fn syntax_mistake(text: &str, line: usize, message: &str) -> Mistake {
    let written = text.lines().nth(line - 1).unwrap_or_default();
    let key = written.split_once(['=', ':']).map(|(key, _)| key.trim().to_owned());
    let remedy = match written.chars().find(|&c| "“”„‘’\u{a0}\u{200b}".contains(c)) {
        _ if message.contains("duplicate") => "remove one".into(),
        _ if message.contains("leading zero") => "put the value in quotes".into(),
        Some(stray) => format!("replace {} with a plain quote or space", stray.escape_unicode()),
        None => "write key = value, with text and sizes in quotes, as in device = \"malloc:1G\""
            .to_owned(),
    };
    Mistake { line, key: key.filter(|key| !key.is_empty()), cause: format!("{message}; {remedy}") }
}

fn find<'a>(command: &'a Command, key: &str) -> Result<&'a Arg, String> {
    let name = key.replace('_', "-");
    let flags = || {
        let named = command.get_arguments().filter_map(|flag| Some((flag.get_long()?, flag)));
        named.filter(|(long, _)| !["help", "version", FLAG].contains(long))
    };
    if let Some((_, flag)) = flags().find(|(long, _)| *long == name) {
        return Ok(flag);
    }
    let name = name.trim_start_matches('-').to_lowercase();
    let likeness = flags().map(|(long, _)| (strsim::jaro(long, &name), long));
    Err(match likeness.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.8.., long)) => format!("there is no such key; did you mean {long}?"),
        _ => format!("there is no such key; `csdfs {} --help` has them", command.get_name()),
    })
}

fn words(flag: &Arg, value: &DeValue<'_>) -> Result<Vec<String>, String> {
    let long = flag.get_long().expect("it was found by that");
    let word = |value: &DeValue<'_>| {
        let text = match value {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                return Err("its value is not Unicode; save the file as UTF-8".to_owned());
            }
            DeValue::String(text) => text.to_string(),
            // It keeps its base, for a mode is octal and a mask hexadecimal.
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            other => {
                return Err(format!("it takes no {}; give text in quotes", other.type_str()));
            }
        };
        Ok(format!("--{long}={text}"))
    };
    match (flag.get_action(), value) {
        (action, &DeValue::Boolean(on)) if !action.takes_values() => {
            Ok(on.then(|| format!("--{long}")).into_iter().collect())
        }
        (action, _) if !action.takes_values() => Err("give true or false, without quotes".into()),
        (ArgAction::Append, DeValue::Array(values)) => {
            values.iter().map(|value| word(value.get_ref())).collect()
        }
        (_, value) => Ok(vec![word(value)?]),
    }
}

/// Checks one flag alone. Other flags that it requires are looked for later, when all are known.
fn check(command: &Command, words: &[String]) -> Result<(), String> {
    match command.clone().no_binary_name(true).try_get_matches_from(words) {
        Err(error) if error.kind() != ErrorKind::MissingRequiredArgument => {
            Err(usage_cause(&error))
        }
        _ => Ok(()),
    }
}
