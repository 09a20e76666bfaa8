//! What `csdfs serve` takes and tells of an SPDK bdev and of a drive across a link.

use std::fmt;
use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, clap::Args)]
#[cfg_attr(not(feature = "spdk"), allow(dead_code))]
pub struct FarDrive {
    /// Send only commands to the drive behind this bdev, and reach its namespace through --device
    #[arg(long, value_name = "BDEV", requires = "spdk_config")]
    pub drive: Option<String>,
    /// How long I/O waits for a drive that does not answer, before it fails
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = crate::seconds::between(1.0, 86_400.0))]
    pub drive_timeout: Duration,
}

/// The link's part of the status.
#[derive(Serialize, Deserialize)]
pub struct DriveStatus {
    pub state: String,
    pub shared_namespace: bool,
    pub reconnects: u64,
    pub restarts: u64,
    pub rewritten_bytes: u64,
}

/// The part of the status on the bdev that `--device` names.
#[derive(Serialize, Deserialize)]
pub struct BdevStatus {
    pub sector_bytes: u32,
    pub max_transfer_bytes: Option<u32>,
    pub flushes: bool,
    pub unmaps: bool,
    pub pci: bool,
    pub zero_copy_bytes: u64,
}

impl fmt::Display for DriveStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let DriveStatus { state, reconnects, restarts, .. } = self;
        let place = if self.shared_namespace { "on a shared namespace" } else { "across the link" };
        write!(f, "{state}, {place}; {reconnects} reconnects, {restarts} of them after a restart")
    }
}

impl fmt::Display for BdevStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-byte sectors", self.sector_bytes)?;
        if let Some(bytes) = self.max_transfer_bytes {
            write!(f, ", transfers of up to {}", HumanBytes(bytes.into()))?;
        }
        let traits = [(self.pci, "PCI"), (self.flushes, "flushed"), (self.unmaps, "unmapped")];
        traits.iter().filter(|(has, _)| *has).try_for_each(|(_, name)| write!(f, ", {name}"))?;
        write!(f, "; {} read straight into clients", HumanBytes(self.zero_copy_bytes))
    }
}
