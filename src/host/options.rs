//! The flags of `csdfs serve` and `csdfs drive`, in the order of their help.

use std::time::Duration;

use super::clients::ClientOptions;
use super::cluster::ClusterOptions;
use super::logs::LogOptions;
use super::mount::MountOptions;
use crate::cli::config::ConfigFile;
use crate::cli::logging::Logging;
use crate::cli::units;
use crate::device::{DeviceName, Regions, Setup};
use crate::metrics::MetricsOptions;
use crate::spdk::{SpdkOptions, TargetOptions};
use crate::stack::{Baselines, Demand, MemoryOptions, Plan};
use crate::status::Mode;

#[derive(Clone, clap::Args)]
pub struct ServeOptions {
    #[command(flatten)]
    _config: ConfigFile,
    /// malloc:SIZE (volatile, formatted at start), sftl:SIZE or ftl:SIZE (the same, as modelled
    /// flash), a file or block device, or spdk:BDEV
    #[arg(long, default_value = "malloc:1G", value_parser = DeviceName::parser())]
    pub(super) device: DeviceName,
    /// Where checkpoints run, and how
    #[arg(long, value_enum, default_value_t)]
    pub(super) mode: Mode,
    /// Format the device first if it is blank
    #[arg(long)]
    mkfs: bool,
    /// First grow the file system, if the device has become larger
    #[arg(long)]
    grow: bool,
    /// Write nothing to the device or the logs, and serve whatever of it is not damaged
    #[arg(long)]
    pub(super) read_only: bool,
    /// Pin the reactor to this CPU
    #[arg(long, value_name = "N", conflicts_with = "spdk_cores")]
    pub(super) cpu: Option<usize>,
    #[command(flatten, next_help_heading = "SPDK")]
    pub(super) spdk: SpdkOptions,
    #[command(flatten, next_help_heading = "A drive across NVMe-oF")]
    pub(super) remote: RemoteOptions,
    #[command(flatten, next_help_heading = "Mount")]
    pub(super) mount: MountOptions,
    #[command(flatten, next_help_heading = "Cluster")]
    pub(super) cluster: ClusterOptions,
    #[command(flatten, next_help_heading = "Clients")]
    pub(super) clients: ClientOptions,
    #[command(flatten, next_help_heading = "Persistent memory")]
    pub(super) logs: LogOptions,
    #[command(flatten, next_help_heading = "Monitoring")]
    pub(super) logging: Logging,
    #[command(flatten)]
    pub(super) metrics: MetricsOptions,
    #[command(flatten, next_help_heading = "Memory")]
    memory: MemoryOptions,
    #[command(flatten, next_help_heading = "Layout, when formatting")]
    regions: Regions,
    #[command(flatten, next_help_heading = "Baselines, for measurement")]
    baselines: Baselines,
}

#[derive(Clone, clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct RemoteOptions {
    /// Send only commands to the drive behind this bdev, and reach its namespace through --device
    #[arg(long, value_name = "BDEV", requires = "spdk_config")]
    drive: Option<String>,
    /// How long I/O waits for a drive that does not answer, before it fails
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = units::seconds(1.0, 86_400.0))]
    pub drive_timeout: Duration,
}

impl RemoteOptions {
    /// The name in SPDK of the bdev that `--drive` gives.
    pub fn bdev(&self) -> Option<&str> {
        self.drive.as_deref().map(|drive| drive.trim_start_matches("spdk:"))
    }
}

impl ServeOptions {
    /// The part of the options that shapes the stack of devices.
    pub(super) fn stack_plan(&self) -> Plan {
        // Only the drive can format a namespace that it shares.
        let drive = self.remote.bdev().map(|drive| format!("spdk:{drive}"));
        let mut mkfs_arguments = self.spdk.arguments();
        mkfs_arguments.push(drive.unwrap_or_else(|| self.device.to_string()));
        let device = Setup {
            name: self.device.clone(),
            read_only: self.read_only,
            mkfs: self.mkfs,
            grow: self.grow,
            regions: self.regions,
            mkfs_arguments,
        };
        let demand =
            Demand::new(self.memory, self.logs.memory_bytes(), self.cluster.memory_bytes());
        Plan { device, mode: self.mode, baselines: self.baselines, demand }
    }

    /// The part that the runtime takes. The memory budget adds the sizes of the caches later.
    pub(super) fn runtime_config(&self) -> runtime::Config {
        runtime::Config {
            coalesce: self.mode == Mode::Coalesce,
            host_gc: self.baselines.host_gc,
            separate_heat: !self.baselines.single_head,
            log_bytes: self.logs.log_size,
            discard_logs: self.logs.discard_logs,
            read_only: self.read_only,
            ..Default::default()
        }
    }
}

#[derive(clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct DriveOptions {
    #[command(flatten)]
    _config: ConfigFile,
    #[command(flatten)]
    pub(super) target: TargetOptions,
    #[command(flatten, next_help_heading = "SPDK")]
    pub(super) spdk: SpdkOptions,
    #[command(flatten, next_help_heading = "Monitoring")]
    pub(super) logging: Logging,
}
