//! `csdfs doctor`: what this machine offers csdfs, and how to mend what it lacks.
//!
//! Each check reads the machine through a [`Machine`] and gives a [`Finding`]. No check changes a
//! setting or takes a device. Something that is missing fails the command only if the user named a
//! device or a directory that needs it, and is otherwise a warning.

mod cgroup;
mod finding;
mod machine;
mod memory;
mod pci;
mod storage;

use std::path::PathBuf;

use anyhow::{Result, bail};

use crate::cli::output::{Output, printable};
use crate::system::cgroup::Cgroups;
use finding::{Finding, Verdict};
use machine::Machine;

#[derive(clap::Args)]
pub struct Args {
    /// Check that this NVMe function is ready for SPDK; may be repeated
    #[arg(long, value_name = "ADDRESS", value_parser = pci::address)]
    pci: Vec<String>,
    /// Check the PCI functions and the flushing of this SPDK configuration
    #[arg(long, value_name = "FILE")]
    spdk_config: Option<PathBuf>,
    /// Check that flushes of this file or block device reach its medium
    #[arg(long, value_name = "PATH")]
    device: Option<PathBuf>,
    /// Check that this directory is on persistent memory, mapped with DAX
    #[arg(long, value_name = "DIR")]
    pmem: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Read /proc, /sys and /dev beneath this directory
    #[arg(long, hide = true, default_value = "/")]
    root: PathBuf,
}

/// What an SPDK configuration asks of the machine.
#[derive(Default)]
struct Wanted {
    functions: Vec<String>,
    files: Vec<PathBuf>,
    flushes: Vec<Finding>,
}

pub fn run(args: Args, out: &mut Output) -> Result<()> {
    let machine = Machine(args.root);
    let mut wanted = args.spdk_config.map(read_config).transpose()?.unwrap_or_default();
    wanted.functions.extend(args.pci);
    wanted.files.extend(args.device);
    let uses_pci = !wanted.functions.is_empty();
    wanted.flushes.extend(wanted.files.iter().map(|path| storage::flush(&machine, path)));
    if wanted.flushes.is_empty() {
        wanted.flushes.push(Finding::skip("no device was named", "give --device or --spdk-config"));
    }
    let groups = Cgroups::beneath(&machine.0);
    let checks = [
        ("hugepages", vec![memory::hugepages(&machine, uses_pci)]),
        ("iommu", vec![pci::iommu(&machine, uses_pci)]),
        ("vfio", pci::bindings(&machine, &wanted.functions)),
        ("memlock", vec![memory::memlock(&machine, uses_pci)]),
        ("flush", wanted.flushes),
        ("fuse", vec![storage::fuse(&machine)]),
        ("dax", vec![storage::dax(&machine, args.pmem.as_deref())]),
        ("memory", vec![cgroup::memory(&groups)]),
        ("cpu", vec![cgroup::cpu(&groups)]),
        ("pids", vec![cgroup::tasks(&groups)]),
    ];
    let findings =
        || checks.iter().flat_map(|(check, all)| all.iter().map(move |one| (*check, one)));

    if args.json {
        let entry = |(check, finding)| {
            let mut entry = serde_json::json!(finding);
            entry["check"] = serde_json::json!(check);
            entry
        };
        out.line(format_args!("{:#}", serde_json::Value::from_iter(findings().map(entry))))?;
    } else {
        for (check, Finding { verdict, found, remedy }) in findings() {
            let verdict = ["ok", "skip", "warn", "FAIL"][*verdict as usize];
            out.line(format_args!("{verdict:<6}{check:<11}{}", printable(found)))?;
            if let Some(remedy) = remedy {
                out.line(format_args!("{:17}{}", "", printable(remedy)))?;
            }
        }
    }
    let failed = findings().filter(|(_, finding)| finding.verdict == Verdict::Fail);
    let mut failed: Vec<_> = failed.map(|(check, _)| check).collect();
    failed.dedup();
    if !failed.is_empty() {
        out.flush()?;
        bail!("not ready ({}); mend what is marked as failed", failed.join(", "));
    }
    Ok(())
}

#[cfg(not(feature = "spdk"))]
fn read_config(_: PathBuf) -> Result<Wanted> {
    bail!("{}, or give --pci", crate::spdk::NOT_BUILT)
}

/// `serve` and `drive` judge the stack of bdevs itself. This sees what can be told without SPDK
/// taking any device.
#[cfg(feature = "spdk")]
fn read_config(path: PathBuf) -> Result<Wanted> {
    use anyhow::{Context, anyhow};

    let config = async_spdk::Config::read(&path);
    let config = config.with_context(|| format!("cannot use {}", printable(&path)))?;
    let text =
        |params: &serde_json::Value, key: &str| params[key].as_str().unwrap_or("").to_owned();
    let mut wanted = Wanted::default();
    let mut options = config.params("bdev_nvme_set_options");
    let drops_flushes = options.any(|options| options["enable_flush"] == false);
    for controller in config.params("bdev_nvme_attach_controller") {
        if text(&controller, "trtype").eq_ignore_ascii_case("pcie") {
            let address = text(&controller, "traddr");
            let checked = pci::address(&address).map_err(|fault| anyhow!("{address:?}: {fault}"));
            wanted
                .functions
                .push(checked.with_context(|| format!("cannot use {}", printable(&path)))?);
        }
        let name = text(&controller, "name");
        wanted.flushes.push(match drops_flushes {
            true => Finding::lacks(
                true,
                format!("SPDK would complete the flushes of {name} without sending them"),
                "set \"enable_flush\": true in bdev_nvme_set_options",
            ),
            false => Finding::ok(format!("{name} is sent flushes if it has a write cache")),
        });
    }
    wanted.files.extend(config.params("bdev_aio_create").map(|aio| text(&aio, "filename").into()));
    for array in config.params("bdev_raid_create") {
        let level = text(&array, "raid_level").to_lowercase();
        if ["raid1", "1", "raid5f", "5f"].contains(&&*level) {
            let found =
                format!("SPDK does not resync the legs of {} after a crash", text(&array, "name"));
            wanted.flushes.push(Finding::lacks(true, found, "use Linux's md beneath an aio bdev"));
        }
    }
    for (module, fault, fatal) in [
        ("malloc", "is volatile", false),
        ("null", "discards data", true),
        ("uring", "cannot flush", true),
        ("xnvme", "cannot flush", true),
    ] {
        wanted.flushes.extend(config.params(&format!("bdev_{module}_create")).map(|bdev| {
            let found = format!("the {module} bdev {} {fault}", text(&bdev, "name"));
            Finding::lacks(fatal, found, "use an nvme or aio bdev to keep files")
        }));
    }
    Ok(wanted)
}
