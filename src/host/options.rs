//! The options of `csdfs serve`.

use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;

use bdev_csd::Ftl;
use clap::ValueEnum;
use clap::builder::{OsStringValueParser, TypedValueParser};
use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};

use super::budget::{Memory, MemoryOptions};
use super::clients::Clients;
use super::far::FarDrive;
use super::logs::LogOptions;
use super::mount::MountOptions;
use super::{Application, Baselines};
use crate::config::ConfigFile;
use crate::device::Regions;
use crate::logging::Logging;
use crate::size;

#[derive(Clone, clap::Args)]
pub struct Options {
    #[command(flatten)]
    _config: ConfigFile,
    /// malloc:SIZE (volatile, formatted at start), sftl:SIZE or ftl:SIZE (the same, as modelled
    /// flash), a file or block device, or spdk:BDEV
    #[arg(long, default_value = "malloc:1G", value_parser = Device::parser())]
    pub device: Device,
    /// Where checkpoints run, and how
    #[arg(long, value_enum, default_value_t)]
    pub mode: Mode,
    /// Format the device first if it is blank
    #[arg(long)]
    pub mkfs: bool,
    /// First grow the file system, if the device has become larger
    #[arg(long)]
    pub grow: bool,
    /// Write nothing to the device or the logs, and serve whatever of it is not damaged
    #[arg(long)]
    pub read_only: bool,
    /// Pin the reactor to this CPU
    #[arg(long, value_name = "N", conflicts_with = "spdk_cores")]
    pub cpu: Option<usize>,
    #[command(flatten, next_help_heading = "SPDK")]
    pub spdk: Application,
    #[command(flatten, next_help_heading = "A drive across NVMe-oF")]
    pub far: FarDrive,
    #[command(flatten, next_help_heading = "Mount")]
    pub mount: MountOptions,
    #[command(flatten, next_help_heading = "Cluster")]
    pub cluster: super::cluster::ClusterOptions,
    #[command(flatten, next_help_heading = "Clients")]
    pub clients: Clients,
    #[command(flatten, next_help_heading = "Persistent memory")]
    pub logs: LogOptions,
    #[command(flatten, next_help_heading = "Monitoring")]
    pub logging: Logging,
    #[command(flatten)]
    pub metrics: crate::metrics::MetricsOptions,
    #[command(flatten, next_help_heading = "Memory")]
    pub memory: MemoryOptions,
    #[command(flatten, next_help_heading = "Layout, when formatting")]
    pub regions: Regions,
    #[command(flatten, next_help_heading = "Baselines, for measurement")]
    pub baselines: Baselines,
}

/// What `--device` names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Device {
    /// This many bytes of the runtime's memory.
    Malloc(u64),
    /// The same, as modelled flash.
    Flash(Ftl, u64),
    /// A file or a block device.
    Path(PathBuf),
    /// A bdev of the SPDK configuration.
    Spdk(String),
}

impl Device {
    fn parser() -> impl TypedValueParser<Value = Device> {
        OsStringValueParser::new().try_map(Device::parse)
    }

    /// Its path, if it is a file or a block device.
    pub fn path(&self) -> Option<&std::path::Path> {
        if let Device::Path(path) = self { Some(path) } else { None }
    }

    pub fn parse(text: OsString) -> Result<Device, String> {
        let blocks = |text| match size::parse(text)? {
            bytes if bytes < bdev::ALIGN as u64 => Err("too small; give at least 32M".to_owned()),
            bytes => Ok(bytes - bytes % bdev::ALIGN as u64),
        };
        match text.to_str().and_then(|text| text.split_once(':')) {
            Some(("malloc", bytes)) => Ok(Device::Malloc(blocks(bytes)?)),
            Some(("sftl", bytes)) => Ok(Device::Flash(Ftl::Separate, blocks(bytes)?)),
            Some(("ftl", bytes)) => Ok(Device::Flash(Ftl::Conventional, blocks(bytes)?)),
            Some(("spdk", "")) => Err("name a bdev, as in spdk:Malloc0".into()),
            Some(("spdk", name)) => Ok(Device::Spdk(name.into())),
            _ if ["malloc", "sftl", "ftl"].iter().any(|&kind| text == kind) => {
                Err(format!("give a size, as in {}:1G", text.display()))
            }
            _ if text.is_empty() => {
                Err("name a file or a block device, or give malloc:SIZE".into())
            }
            _ => Ok(Device::Path(text.into())),
        }
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, bytes) = match self {
            Device::Malloc(bytes) => ("malloc", bytes),
            Device::Flash(Ftl::Separate, bytes) => ("sftl", bytes),
            Device::Flash(Ftl::Conventional, bytes) => ("ftl", bytes),
            Device::Path(path) => return path.display().fmt(f),
            Device::Spdk(name) => return write!(f, "spdk:{name}"),
        };
        let units = [(30, "G"), (20, "M"), (10, "K")];
        let whole = units.into_iter().find(|(shift, _)| bytes % (1 << shift) == 0);
        let (shift, unit) = whole.filter(|_| *bytes > 0).unwrap_or((0, ""));
        write!(f, "{kind}:{}{unit}", bytes >> shift)
    }
}

/// Where the drive's logic sits, and what a checkpoint replays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// On the host, replaying every transaction in order
    Vanilla,
    /// In the drive, replaying every transaction in order
    Offload,
    /// In the drive, replaying only the final state
    #[default]
    Coalesce,
}

impl Mode {
    pub fn name(self) -> &'static str {
        match self {
            Mode::Vanilla => "vanilla",
            Mode::Offload => "offload",
            Mode::Coalesce => "coalesce",
        }
    }
}

pub fn at_least(least: u64) -> impl Fn(&str) -> Result<usize, String> + Clone {
    move |text| match size::parse(text)? {
        bytes if bytes < least => Err(format!("too small; give {} or more", HumanBytes(least))),
        bytes => usize::try_from(bytes).map_err(|_| "too large for this machine".into()),
    }
}

impl Options {
    /// Lays out the device, which has `bytes`.
    pub fn layout(&self, bytes: u64) -> anyhow::Result<format::Layout> {
        match self.device {
            Device::Flash(..) => self.regions.for_flash(bytes).plan(bytes),
            _ => self.regions.plan(bytes),
        }
    }

    /// How the device is opened and locked.
    pub fn access(&self) -> bdev::Access {
        if self.read_only { bdev::Access::ReadOnly } else { bdev::Access::ReadWrite }
    }

    pub fn runtime_config(&self, memory: &Memory) -> runtime::Config {
        runtime::Config {
            coalesce: self.mode == Mode::Coalesce,
            host_gc: self.baselines.host_gc,
            separate_heat: !self.baselines.single_head,
            log_bytes: self.logs.log_size,
            discard_logs: self.logs.discard_logs,
            read_only: self.read_only,
            ..memory.runtime_config()
        }
    }
}
