//! The machine that figures come from.

use std::{fmt, fs, thread};

use serde::Serialize;

/// The hardware, kernel and build of a run.
#[derive(Serialize)]
pub struct Machine {
    cpu: String,
    cpus: usize,
    kernel: String,
    csdfs: &'static str,
    /// False for a debug build, whose figures say nothing about csdfs.
    optimized: bool,
}

impl Machine {
    /// Describes this machine.
    pub fn detect() -> Machine {
        let names = rustix::system::uname();
        let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        Machine {
            cpu: model.map_or(names.machine().to_string_lossy().into(), |(_, model)| model.into()),
            cpus: thread::available_parallelism().map_or(1, usize::from),
            kernel: names.release().to_string_lossy().into(),
            csdfs: env!("CARGO_PKG_VERSION"),
            optimized: !cfg!(debug_assertions),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Machine { cpu, cpus, kernel, csdfs, optimized } = self;
        let build = if *optimized { "" } else { " (a debug build: use --release for figures)" };
        write!(f, "csdfs {csdfs}{build} on {cpus} × {cpu}, Linux {kernel}")
    }
}
