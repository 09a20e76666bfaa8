//! Finding out the process's umask.

use rustix::fs::Mode;
use rustix::process::umask;

pub(crate) fn current() -> u32 {
    from_proc().unwrap_or_else(|| {
        // Without /proc the mask can be read only by replacing it. A file that another thread
        // creates in that instant errs on the private side.
        let mask = umask(Mode::RWXG | Mode::RWXO);
        umask(mask);
        mask.as_raw_mode()
    })
}

fn from_proc() -> Option<u32> {
    let status = std::fs::read("/proc/thread-self/status").ok()?;
    let status = String::from_utf8_lossy(&status);
    let mask = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
    u32::from_str_radix(mask.trim(), 8).ok()
}
