//! `csdfs bench`: turns its flags into the settings of the crate `csdfs-bench`, which has the
//! workloads.
//!
//! Each workload's table is printed as soon as it has been measured. The paths of the pictures are
//! checked before the first workload, so that a mistake does not cost a long run.

mod pictures;

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ValueEnum, value_parser};
use csdfs_bench::{Bench, Interrupt, Launcher, Report, Sweep, Timing, Way, Workload};
use libfs::Client;

use crate::cli::output::{Output, printable};
use crate::cli::units::{bandwidth, seconds};
use crate::device::DeviceName;
use crate::status::Mode;
use crate::system::interrupt;

#[derive(clap::Args)]
pub struct Args {
    /// What to measure [default: read write fsync]
    #[arg(value_enum, value_name = "WORKLOAD")]
    workloads: Vec<Workload>,
    /// Do the same work in this directory too, as on tmpfs; may be repeated
    #[arg(long, value_name = "DIR")]
    against: Vec<PathBuf>,
    /// The ways into csdfs, for the workloads from read to webserver
    #[arg(long, value_enum, value_name = "WAY", value_delimiter = ',', default_value = "libfs")]
    through: Vec<Way>,
    /// For those workloads: threads, each with files of its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=1024))]
    threads: u32,
    /// For those and million: start this many operations a second, and time each from when it was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000_000))]
    rate: Option<u32>,
    /// The length of the untimed run before the timed ones [default: a quarter of --seconds]
    #[arg(long, value_name = "SECONDS", value_parser = seconds(0.001, 86_400.0))]
    warm_up: Option<Duration>,
    /// Take orders from another `csdfs bench`
    #[arg(long, hide = true)]
    worker: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pictures: pictures::Pictures,
    /// malloc, malloc:SIZE, or a directory to hold a temporary image [default: malloc]
    #[arg(long, conflicts_with = "socket", value_parser = OsStringValueParser::new().try_map(device))]
    device: Option<csdfs_bench::Device>,
    /// Keep the runtimes' logs in this directory of a DAX mount; a tmpfs emulates one
    #[arg(long, value_name = "DIR", conflicts_with = "socket")]
    pmem: Option<PathBuf>,
    /// The host of the runtimes that are started [default: embedded]
    #[arg(long, value_enum, conflicts_with = "socket")]
    host: Option<Host>,
    /// Measure these modes [default: coalesce, or all where a workload compares them]
    #[arg(long, value_enum, value_delimiter = ',', conflicts_with = "socket")]
    mode: Vec<Mode>,
    /// The length of a timed run [default: 1; 5 for online]
    #[arg(long, value_parser = seconds(0.001, 86_400.0))]
    seconds: Option<Duration>,
    /// Runs of each measurement [default: 3; 1 for online, shared, commit, scheduler and depth; 5 for recovery and query; 15 for grep]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    repeats: Option<u32>,
    /// Divide the sizes of the papers' workloads by this [default: 64; 16 for online; 32 for gc; 1 for query and grep]
    #[arg(long, value_name = "N", value_parser = scale)]
    scale: Option<u64>,
    /// For online: a background writer's writes between fsyncs
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "32,64,128,256")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    interval: Vec<u64>,
    /// The number of files; million, recovery and directory compare it with ten times as many
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u64).range(1..=100_000_000))]
    files: Option<u64>,
    /// For gc: the sweeps to run [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    sweep: Vec<Sweep>,
    /// For gc: the bytes that the link carries in a second, each way
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = bandwidth)]
    link_bandwidth: NonZeroU64,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Host {
    Embedded,
    Spdk,
}

fn device(text: OsString) -> Result<csdfs_bench::Device, String> {
    if text == "malloc" {
        return Ok(csdfs_bench::Device::Malloc(None));
    }
    match DeviceName::parse(text)? {
        DeviceName::Malloc(bytes) => Ok(csdfs_bench::Device::Malloc(Some(bytes))),
        DeviceName::Path(dir) if dir.is_dir() => Ok(csdfs_bench::Device::ImageIn(dir)),
        _ => {
            Err("not a directory; to measure a device of yours, serve it and give --socket".into())
        }
    }
}

fn scale(text: &str) -> Result<u64, &'static str> {
    let scale = text.strip_prefix("1/").unwrap_or(text).parse::<u64>().ok();
    let scale = scale.filter(|&scale| scale.is_power_of_two() && scale <= 256);
    scale.ok_or("give a power of two from 1 to 256")
}

pub fn run(args: Args, socket: Option<PathBuf>, out: &mut Output) -> Result<()> {
    if args.worker {
        return csdfs_bench::serve_as_worker();
    }
    if args.pictures.are_redrawn() {
        return args.pictures.redraw();
    }
    args.pictures.check()?;
    if let Some(dir) = args.against.iter().find(|dir| !dir.is_dir()) {
        bail!("{} is not a directory; give --against one that exists", printable(dir));
    }
    let program = std::env::current_exe().context("cannot find the csdfs command itself")?;
    let socket = named_runtime(&args, socket)?;
    let interrupt = Interrupt(Some(interrupt::flag()?));
    let bench = Bench {
        launcher: Launcher {
            program,
            device: args.device.unwrap_or(csdfs_bench::Device::Malloc(None)),
            pmem: args.pmem,
            spdk: args.host == Some(Host::Spdk),
            interrupt,
        },
        timing: Timing {
            duration: args.seconds,
            warm_up: args.warm_up,
            repeats: args.repeats,
            rate: args.rate.map(f64::from),
        },
        socket,
        modes: args.mode.into_iter().map(Mode::name).collect(),
        against: args.against,
        ways: args.through,
        threads: args.threads,
        scale: args.scale,
        fsync_intervals: args.interval,
        files: args.files,
        sweeps: args.sweep,
        link_bandwidth: args.link_bandwidth.get(),
        interrupt,
    };
    let workloads =
        if args.workloads.is_empty() { &Workload::DEFAULT[..] } else { &args.workloads };
    let words = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    let mut report = Report::new(["csdfs".into()].into_iter().chain(words).collect());
    if !args.json {
        out.line(&report.machine)?;
    }
    for workload in workloads {
        out.flush()?;
        let section = workload.run(&bench)?;
        if !args.json {
            out.text(format_args!("\n{section}"))?;
        }
        report.workloads.push(section);
    }
    if args.json {
        out.line(format_args!("{:#}", serde_json::json!(report)))?;
    }
    args.pictures.write(&report)
}

/// `--socket` insists on a runtime. `CSDFS_SOCKET` tends to be set for a whole session, so it
/// counts only if a runtime listens there and no option describes another.
fn named_runtime(args: &Args, flag: Option<PathBuf>) -> Result<Option<PathBuf>> {
    if let Some(socket) = flag {
        Client::connect(&socket)?;
        return Ok(Some(socket));
    }
    let describes_another = args.device.is_some()
        || args.pmem.is_some()
        || args.host.is_some()
        || !args.mode.is_empty();
    let socket = std::env::var_os("CSDFS_SOCKET").map(PathBuf::from);
    Ok(socket.filter(|socket| !describes_another && Client::connect(socket).is_ok()))
}
