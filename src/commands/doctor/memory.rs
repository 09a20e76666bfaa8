//! Hugepages, and the limit on locked memory.

use indicatif::HumanBytes;

use super::finding::Finding;
use super::machine::Machine;
use crate::system::hugepages::{self, PAGE_BYTES as PAGE};

/// For SPDK's pools, the runtime's buffers and a few clients.
const WANTED_BY_SPDK: u64 = 128;
/// For one client's region.
const WANTED_BY_CLIENTS: u64 = (protocol::queue::REGION_BYTES as u64).div_ceil(PAGE);
const CAP_IPC_LOCK: u32 = 14;

fn count(machine: &Machine, name: &str) -> u64 {
    let path = format!("sys/kernel/mm/hugepages/hugepages-2048kB/{name}_hugepages");
    machine.text(&path).parse().unwrap_or(0)
}

pub fn hugepages(machine: &Machine, uses_pci: bool) -> Finding {
    let total = count(machine, "nr");
    let free = count(machine, "free").saturating_sub(count(machine, "resv"));
    let mut found = format!("{free} of {total} pages of 2 MiB are free");
    let more = total.saturating_sub(free) + 4 * WANTED_BY_SPDK;
    let mut remedy = format!("run `sysctl vm.nr_hugepages={more}`, and put that in /etc/sysctl.d");
    let room = hugepages::room(&machine.0, PAGE);
    if room.bytes / PAGE < free {
        found += &format!(", of which this process may take {}", room.bytes / PAGE);
        remedy = room.remedy.into();
    }
    if room.bytes / PAGE >= if uses_pci { WANTED_BY_SPDK } else { WANTED_BY_CLIENTS } {
        return Finding::ok(found);
    }
    let effect = match uses_pci {
        true => format!("a PCI device needs {WANTED_BY_SPDK}"),
        false => "clients get ordinary pages, which are slower".into(),
    };
    Finding::lacks(uses_pci, format!("{found}; {effect}"), remedy)
}

/// VFIO counts all that it maps for a device against the limit.
pub fn memlock(machine: &Machine, uses_pci: bool) -> Finding {
    if machine.has_capability(CAP_IPC_LOCK) {
        return Finding::ok("this user may lock any amount of memory (CAP_IPC_LOCK)");
    }
    let limit = machine.field("proc/self/limits", "Max locked memory").unwrap_or_default();
    if limit == "unlimited" {
        return Finding::ok("locked memory is unlimited");
    }
    let (limit, wanted) =
        (limit.parse().unwrap_or(0), count(machine, "nr").max(WANTED_BY_SPDK) * PAGE);
    let found = format!("{} may be locked", HumanBytes(limit));
    if limit >= wanted {
        return Finding::ok(found);
    }
    Finding::lacks(
        uses_pci && limit < WANTED_BY_SPDK * PAGE,
        format!("{found}; a PCI device may need {}", HumanBytes(wanted)),
        "add `USER - memlock unlimited` to /etc/security/limits.conf and log in again, or set \
         LimitMEMLOCK=infinity in the systemd unit",
    )
}
