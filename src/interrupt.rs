//! Signals that ask a command to end.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long a client command has to clean up, in case it is waiting for a frozen runtime.
const GRACE: Duration = Duration::from_secs(15);

/// Holds back SIGINT and SIGTERM from the moment it is made.
pub struct Interrupts(Signals);

impl Interrupts {
    pub fn catch() -> Result<Interrupts> {
        Ok(Interrupts(Signals::new([SIGINT, SIGTERM]).context("cannot catch signals")?))
    }

    /// Calls `react` on another thread with the first signal, even one that has already come.
    pub fn on_first(mut self, react: impl FnOnce(i32) + Send + 'static) -> Result<()> {
        let watch = move || self.0.forever().next().map(react);
        thread::Builder::new()
            .name("signals".into())
            .spawn(watch)
            .context("cannot start a thread")?;
        Ok(())
    }
}

/// A flag that a signal raises, so that the command can remove what it has half made.
pub fn flag() -> Result<&'static AtomicBool> {
    static RAISED: AtomicBool = AtomicBool::new(false);
    let interrupts = Interrupts::catch()?;
    if !hangups_are_ignored() {
        interrupts.0.add_signal(SIGHUP).context("cannot catch signals")?;
    }
    interrupts.on_first(|signal| {
        RAISED.store(true, Ordering::Relaxed);
        thread::sleep(GRACE);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    })?;
    Ok(&RAISED)
}

/// True under `nohup`, which a handler would defeat.
fn hangups_are_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}
