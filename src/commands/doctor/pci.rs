//! The IOMMU, and the binding of NVMe functions to VFIO.

use super::finding::Finding;
use super::machine::Machine;

const DEVICES: &str = "sys/bus/pci/devices";
const NVME_CLASS: &str = "0x010802";
/// The drivers that do no DMA of their own, and so may share a group with a function under VFIO.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

/// A PCI address in the kernel's spelling, from that or from `lspci`'s or SPDK's.
pub fn address(text: &str) -> Result<String, &'static str> {
    let numbers = text.trim().split([':', '.']).map(|part| u32::from_str_radix(part, 16).ok());
    match numbers.collect::<Option<Vec<_>>>().as_deref() {
        Some(&[ref domain @ .., bus @ ..256, slot @ ..32, function @ ..8]) if domain.len() < 2 => {
            Ok(format!("{:04x}:{bus:02x}:{slot:02x}.{function}", domain.first().unwrap_or(&0)))
        }
        _ => Err("not a PCI address; give one like 0000:01:00.1"),
    }
}

pub fn iommu(machine: &Machine, uses_pci: bool) -> Finding {
    let groups = machine.names("sys/kernel/iommu_groups");
    let is_real = |group: &&String| {
        machine.text(&format!("sys/kernel/iommu_groups/{group}/name")) != "vfio-noiommu"
    };
    match groups.iter().filter(is_real).count() {
        0 => Finding::lacks(
            uses_pci,
            "no IOMMU is on, so SPDK cannot safely use a PCI device",
            "turn on VT-d or AMD-Vi in the firmware, and boot with intel_iommu=on iommu=pt",
        ),
        count => Finding::ok(format!("it is on, with {count} groups")),
    }
}

fn driver(machine: &Machine, function: &str) -> Option<String> {
    machine.link(&format!("{DEVICES}/{function}/driver"))
}

fn is_nvme(machine: &Machine, function: &str) -> bool {
    machine.text(&format!("{DEVICES}/{function}/class")) == NVME_CLASS
}

/// One finding for each of `functions` or, with none, for each that is bound to VFIO.
pub fn bindings(machine: &Machine, functions: &[String]) -> Vec<Finding> {
    if !functions.is_empty() {
        return functions.iter().map(|function| binding(machine, function, true)).collect();
    }
    let mut all = machine.names(DEVICES);
    all.retain(|function| is_nvme(machine, function));
    let bound =
        all.iter().filter(|function| driver(machine, function).as_deref() == Some("vfio-pci"));
    let findings: Vec<_> = bound.map(|function| binding(machine, function, false)).collect();
    match (findings.is_empty(), all.is_empty()) {
        (false, _) => findings,
        (true, true) => {
            vec![Finding::skip("there is no NVMe function", "files and NVMe-oF need none")]
        }
        (true, false) => {
            let found = format!("none of {} is bound to vfio-pci", all.join(", "));
            vec![Finding::skip(found, "give --pci the one that SPDK is to use")]
        }
    }
}

fn binding(machine: &Machine, function: &str, needed: bool) -> Finding {
    let lacks =
        |found: &str, remedy: &str| Finding::lacks(needed, format!("{function} {found}"), remedy);
    let place = format!("{DEVICES}/{function}");
    if !machine.exists(&place) {
        return lacks(
            "does not exist",
            "see `lspci -D`; scripts/setup-sriov makes virtual functions",
        );
    } else if !is_nvme(machine, function) {
        return lacks("is not an NVMe controller", "choose one from `lspci -Dd ::0108`");
    }
    let bound = driver(machine, function);
    if bound.as_deref() != Some("vfio-pci") {
        let total = machine.text(&format!("{place}/sriov_totalvfs")).parse().unwrap_or(0u32);
        let remedy = match machine.link(&format!("{place}/physfn")) {
            Some(parent) => format!("run `scripts/setup-sriov {parent}`"),
            None if total > 0 => {
                format!("run `scripts/setup-sriov {function}`, and use a virtual function")
            }
            None => format!("unmount it, and run `driverctl set-override {function} vfio-pci`"),
        };
        return lacks(&format!("is bound to {}", bound.as_deref().unwrap_or("no driver")), &remedy);
    }
    let Some(group) = machine.link(&format!("{place}/iommu_group")) else {
        return lacks("is in no IOMMU group", "turn the IOMMU on");
    };
    for other in machine.names(&format!("sys/kernel/iommu_groups/{group}/devices")) {
        if let Some(driver) = driver(machine, &other).filter(|name| !HARMLESS.contains(&&**name)) {
            let found = format!("shares IOMMU group {group} with {other}, which {driver} drives");
            return lacks(&found, "bind that to vfio-pci too, or use a slot with ACS");
        }
    }
    if !machine.is_open_to_us(&format!("dev/vfio/{group}")) {
        let found = format!("is reached through /dev/vfio/{group}, which this user cannot open");
        return lacks(&found, &format!("run `chown USER /dev/vfio/{group}`"));
    }
    Finding::ok(format!("{function} is bound to vfio-pci, in IOMMU group {group}"))
}
