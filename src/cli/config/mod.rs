//! `--config FILE`: a command's flags, from a TOML file.
//!
//! Each key is turned into the flag of the same name and appended to the command line, which clap
//! then parses as usual. A new flag therefore needs nothing here, and a key is checked exactly as
//! its flag is. A flag that was typed wins over its key, and a mistake is reported with its line in
//! the file.

mod settings;

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Command;
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::parser::ValueSource;

use crate::cli::failure::usage_cause;
use crate::cli::output::printable;
use crate::cli::text;
use settings::{FLAG, Mistake, Setting};

const MAX_BYTES: u64 = 1 << 20;

/// Lets a command take its other flags from a file.
#[derive(Clone, clap::Args)]
pub struct ConfigFile {
    /// Read options from this TOML file, whose keys are the flags' names. A flag wins over its key
    #[arg(long = FLAG, id = FLAG, value_name = "FILE")]
    _path: Option<PathBuf>,
}

/// The command line, with the settings of the file that it names, if it names one. `grammar` builds
/// clap's description of all commands.
pub fn expand(typed: Vec<OsString>, grammar: fn() -> Command) -> Result<Vec<OsString>> {
    if !typed.iter().any(|word| word.as_encoded_bytes().starts_with(b"--config")) {
        return Ok(typed);
    }
    // The flags alone may be incomplete. What else is wrong with them shows in the real parse.
    let Ok(matches) = grammar().ignore_errors(true).try_get_matches_from(&typed) else {
        return Ok(typed);
    };
    let Some((name, given)) = matches.subcommand() else { return Ok(typed) };
    let Ok(Some(path)) = given.try_get_one::<PathBuf>(FLAG) else { return Ok(typed) };
    let mut root = grammar();
    root.build();
    let command = root.find_subcommand(name).expect("it was matched");

    let located = |Mistake { line, key, cause }| {
        let key = key.map_or(String::new(), |key| format!(", key {key}"));
        anyhow!("{}, line {line}{key}: {cause}", printable(path))
    };
    let text = read(path).with_context(|| format!("cannot read {}", printable(path)))?;
    let mut settings = settings::parse(&text, command).map_err(located)?;
    settings.retain(|setting| {
        given.value_source(setting.flag.get_id().as_str()) != Some(ValueSource::CommandLine)
    });
    let added = settings.iter().flat_map(|setting| &setting.words).map(OsString::from);
    let all: Vec<_> = typed.iter().cloned().chain(added).collect();
    let together = grammar().try_get_matches_from(&all);
    match together.err().and_then(|error| blame(&error, &settings, command)) {
        Some(mistake) => Err(located(mistake)),
        None => Ok(all),
    }
}

fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over 1 MiB; give --config a TOML file");
    Ok(text::decode(&bytes))
}

/// The setting behind an error in how the options go together, unless only flags are.
fn blame(error: &clap::Error, settings: &[Setting], command: &Command) -> Option<Mistake> {
    let named = flags_named(error);
    let is_behind = |setting: &&Setting| match error.kind() {
        ErrorKind::ArgumentConflict => named.contains(&setting.flag.to_string()),
        ErrorKind::MissingRequiredArgument => {
            let alone = command.clone().no_binary_name(true).try_get_matches_from(&setting.words);
            alone.is_err_and(|alone| flags_named(&alone).iter().any(|flag| named.contains(flag)))
        }
        _ => false,
    };
    let setting = settings.iter().filter(|setting| !setting.words.is_empty()).rfind(is_behind)?;
    Some(setting.mistake(usage_cause(error)))
}

fn flags_named(error: &clap::Error) -> Vec<String> {
    let flags = |kind| match error.get(kind) {
        Some(ContextValue::String(flag)) => vec![flag.clone()],
        Some(ContextValue::Strings(flags)) => flags.clone(),
        _ => Vec::new(),
    };
    [ContextKind::InvalidArg, ContextKind::PriorArg].into_iter().flat_map(flags).collect()
}
