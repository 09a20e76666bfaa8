//! A drive of the run's own, in a process of its own, exported over NVMe/TCP on the loopback
//! interface.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::json;
use tempfile::TempDir;

use super::launcher::{Device, Launcher};
use crate::launch::runtime::{SPDK_BDEV, Shape, spdk_config};
use crate::system::child::Child;
use crate::system::medium::scratch_dir;

const SUBSYSTEM: &str = "nqn.2016-06.io.spdk:csdfs-bench";

pub struct Drive {
    /// Comes before the directories, so that it is dead by the time they are removed.
    _process: Child,
    _dirs: (TempDir, Option<TempDir>),
    /// The options of a runtime that attaches to it.
    pub serve_flags: Vec<String>,
}

impl Drive {
    /// Starts it on `cpu`, over the run's device, and returns once it serves.
    pub fn start(launcher: &Launcher, shape: Shape, cpu: usize) -> Result<Drive> {
        let dir = scratch_dir(&std::env::temp_dir())?;
        let (image_dir, bytes) = match &launcher.device {
            Device::Malloc(bytes) => (None, bytes.unwrap_or(shape.device)),
            Device::ImageIn(parent) => (Some(scratch_dir(parent)?), shape.device),
        };
        let image = image_dir.as_ref().map(|dir| dir.path().join("image"));
        if let Some(image) = &image {
            let mut mkfs = Command::new(&launcher.program);
            let made = mkfs
                .arg("mkfs")
                .arg(image)
                .arg(format!("--size={bytes}"))
                .args(shape.flags())
                .output()?;
            if !made.status.success() {
                bail!("cannot make an image: {}", String::from_utf8_lossy(&made.stderr).trim());
            }
        }
        let [base, remote, log] =
            ["base.json", "remote.json", "log"].map(|name| dir.path().join(name));
        fs::write(&base, spdk_config(image, bytes)?)?;

        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let host = format!("{SUBSYSTEM}-{:016x}", fastrand::u64(..));
        let params = json!({
            "name": "Drive0", "trtype": "TCP", "adrfam": "IPv4", "subnqn": SUBSYSTEM, "hostnqn": host,
            "traddr": address.ip().to_string(), "trsvcid": address.port().to_string(),
        });
        let attach = [json!({"method": "bdev_nvme_attach_controller", "params": params})];
        fs::write(
            &remote,
            json!({"subsystems": [{"subsystem": "bdev", "config": attach}]}).to_string(),
        )?;

        let mut drive = Command::new(&launcher.program);
        drive.args(["drive", "--device", SPDK_BDEV, "--nqn", SUBSYSTEM, "--allow-host", &host]);
        drive.args([format!("--listen={address}"), format!("--spdk-cores=[{cpu}]")]);
        drive.arg("--spdk-config").arg(&base);
        drive.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?);
        let mut process = Child::spawn(&mut drive).context("cannot run the csdfs command")?;
        while !fs::read_to_string(&log)?.contains(" serving ") {
            launcher.interrupt.check()?;
            if let Some(exit) = process.exit_status()? {
                let log = fs::read_to_string(&log)?;
                let cause = log.lines().rev().find_map(|line| line.strip_prefix("csdfs: "));
                bail!("cannot start a drive: {}", cause.map_or(exit.to_string(), String::from));
            }
            thread::sleep(Duration::from_millis(5));
        }

        let remote = remote.to_str().context("TMPDIR is not UTF-8; set it to a path that is")?;
        let mut serve_flags =
            vec!["--device=spdk:Drive0n1".into(), format!("--spdk-config={remote}")];
        serve_flags.extend(shape.flags());
        Ok(Drive { _process: process, _dirs: (dir, image_dir), serve_flags })
    }
}
