//! The log of a command that runs for long, on standard error.

use std::sync::atomic::{AtomicBool, Ordering};

use clap::ValueEnum;
use tracing::level_filters::LevelFilter;

use crate::cli::output;

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, clap::Args)]
pub struct Logging {
    /// The form of the messages on standard error
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t = Format::Text)]
    log_format: Format,
    /// The least important messages to write
    #[arg(long, value_enum, value_name = "LEVEL", default_value_t = Level::Info)]
    log_level: Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// A line for people, with fields as key=value
    Text,
    /// One JSON object a line
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

impl Logging {
    pub fn start(self) {
        let level = match self.log_level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
        };
        let log = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => {
                log.json().flatten_event(true).init();
                IS_JSON.store(true, Ordering::Relaxed);
            }
        }
    }
}

/// Says why the command failed, without breaking a stream of JSON.
pub fn report_failure(cause: &str) {
    match IS_JSON.load(Ordering::Relaxed) {
        true => tracing::error!(event = "exit", "{cause}"),
        false => output::tell(cause),
    }
}
