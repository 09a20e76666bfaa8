//! The machine that figures come from.

use std::{fmt, fs, thread};

use indicatif::HumanBytes;
use serde::Serialize;

/// The hardware, kernel and build of a run.
#[derive(Serialize)]
pub struct Machine {
    /// A summary of the other fields, in one line.
    summary: String,
    cpu: String,
    cpus: usize,
    /// Whether the CPU says that it is under a hypervisor. Only x86 says.
    virtual_machine: bool,
    /// What sets the CPU's frequency, if Linux does.
    governor: Option<String>,
    memory_bytes: u64,
    free_hugepages: u64,
    /// The load average of the last minute, when the run began.
    load: Option<f64>,
    kernel: String,
    csdfs: &'static str,
    /// False for a debug build, whose figures say nothing about csdfs.
    optimized: bool,
}

impl Machine {
    /// Describes this machine.
    pub fn detect() -> Machine {
        let names = rustix::system::uname();
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let [cpuinfo, meminfo] = ["/proc/cpuinfo", "/proc/meminfo"].map(read);
        let number = |key| field(&meminfo, key).and_then(first_number).unwrap_or(0);
        let governor = read("/sys/devices/system/cpu/cpu0/cpufreq/scaling_governor");
        let architecture = names.machine().to_string_lossy();
        let mut machine = Machine {
            summary: String::new(),
            cpu: field(&cpuinfo, "model name").unwrap_or(&architecture).into(),
            cpus: thread::available_parallelism().map_or(1, usize::from),
            virtual_machine: field(&cpuinfo, "flags").is_some_and(|it| it.contains(" hypervisor")),
            governor: governor.lines().next().map(String::from),
            memory_bytes: number("MemTotal") << 10,
            free_hugepages: number("HugePages_Free"),
            load: first_number(&read("/proc/loadavg")),
            kernel: names.release().to_string_lossy().into(),
            csdfs: env!("CARGO_PKG_VERSION"),
            optimized: !cfg!(debug_assertions),
        };
        machine.summary = machine.to_string();
        machine
    }
}

fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines().find_map(|line| Some(line.strip_prefix(key)?.split_once(':')?.1.trim()))
}

fn first_number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.split(' ').next()?.parse().ok()
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Machine { cpu, cpus, kernel, csdfs, .. } = self;
        let build = if self.optimized { "" } else { " (a debug build: use --release for figures)" };
        let (kind, memory) =
            (if self.virtual_machine { " (virtual)" } else { "" }, HumanBytes(self.memory_bytes));
        write!(f, "csdfs {csdfs}{build} on {cpus} × {cpu}{kind}, {memory}, Linux {kernel}")
    }
}
