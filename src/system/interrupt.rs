//! Signals that ask a command to end.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// How long a client command has to clean up, in case it is waiting for a frozen runtime.
const GRACE: Duration = Duration::from_secs(15);

/// Holds back SIGINT, SIGTERM and SIGHUP from the moment it is made.
pub struct Interrupts(Signals);

impl Interrupts {
    pub fn catch() -> Result<Interrupts> {
        Ok(Interrupts(Signals::new(signals()).context("cannot catch signals")?))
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
    static RAISED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
    // The handler itself raises the flag. The same signal may end the writer of a pipe that this
    // command reads, and the command must not take that end of input for a complete one.
    for signal in signals() {
        signal_hook::flag::register(signal, RAISED.clone()).context("cannot catch signals")?;
    }
    Interrupts::catch()?.on_first(|signal| {
        thread::sleep(GRACE);
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    })?;
    Ok(&RAISED)
}

fn signals() -> impl Iterator<Item = i32> {
    [SIGINT, SIGTERM].into_iter().chain((!hangups_are_ignored()).then_some(SIGHUP))
}

/// True under `nohup`, which a handler would defeat.
fn hangups_are_ignored() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask & (1 << (SIGHUP - 1)) != 0)
}
