//! `csdfs top`: the activity of a runtime, shown again at every interval.
//!
//! The command asks for the status, and `screen` turns the difference between two readings into
//! rates and percentiles. The runtime keeps no state for it. A terminal is redrawn in place, and
//! any other output gets one screen after another.

mod screen;

use std::io::IsTerminal;
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Result;
use libfs::Client;

use crate::cli::output::Output;
use crate::status::Status;

#[derive(clap::Args)]
pub struct Args {
    /// The time between two screens
    #[arg(short = 'd', long, value_name = "SECONDS", default_value = "1", value_parser = crate::cli::units::seconds(0.1, 3600.0))]
    interval: Duration,
    /// End after this many screens [default: at Ctrl-C]
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<NonZeroU64>,
}

/// The terminal is left in its usual modes, so there is nothing to undo however this ends.
pub fn run(client: &Client, args: &Args, out: &mut Output) -> Result<()> {
    let redraws = std::io::stdout().is_terminal()
        && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
    let mut before = Status::of(client)?;
    for shown in 0..args.count.map_or(u64::MAX, NonZeroU64::get) {
        std::thread::sleep(args.interval);
        let now = Status::of(client)?;
        let lines = screen::lines(&before, &now);
        if redraws {
            redraw(&lines, out)?;
        } else {
            out.line(format_args!("{}{}", if shown > 0 { "\n" } else { "" }, lines.join("\n")))?;
        }
        out.flush()?;
        before = now;
    }
    Ok(())
}

/// Writes over the last screen, cut to the size that the window has now.
fn redraw(lines: &[String], out: &mut Output) -> Result<()> {
    let size = rustix::termios::tcgetwinsize(std::io::stdout()).ok();
    let size = size.filter(|size| size.ws_row > 1 && size.ws_col > 0);
    let (rows, columns) = size.map_or((24, 80), |size| (size.ws_row.into(), size.ws_col.into()));
    out.text("\x1b[H")?;
    for line in lines.iter().take(rows - 1) {
        out.line(format_args!("\x1b[K{}", line.chars().take(columns).collect::<String>()))?;
    }
    out.text("\x1b[J")
}
