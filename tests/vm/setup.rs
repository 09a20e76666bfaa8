//! The ways in which csdfs is run in the guest, each on a namespace of its own.

use testkit::link::{HOST_NQN, Port};
use testkit::{Process, Sandbox};

pub const SETUPS: usize = 4;
/// It gets a write that is never flushed.
pub const SPARE_NAMESPACE: usize = SETUPS + 1;
pub const PHYSICAL_FUNCTION: &str = "0000:01:00.0";
pub const FUNCTIONS: [&str; 3] = ["0000:01:00.1", "0000:01:00.2", "0000:01:00.3"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// The embedded host on the kernel's NVMe device.
    Kernel,
    /// The same, with logs on DAX and no `fsync`.
    Pmem,
    /// The SPDK host on a virtual function.
    Function,
    /// Runtime and drive on a virtual function each, with commands over NVMe/TCP.
    Shared,
}

pub struct Running {
    pub runtime: Process,
    pub drive: Option<(Process, Port)>,
    pub sandbox: Sandbox,
}

/// Runs `serve` or `drive`. Asking for the status until it comes would take the guest's whole CPU.
pub fn start(sandbox: &Sandbox, command: &str) -> Process {
    let mut process = sandbox.spawn(command);
    process.wait_for_log(" serving ");
    process
}

/// The example configuration for a PCI function.
pub fn on_function(function: &str) -> String {
    include_str!("../../spdk/examples/nvme-pcie.json").replace(FUNCTIONS[0], function)
}

impl Setup {
    /// Those that this build can run.
    pub fn all() -> impl Iterator<Item = Setup> {
        let all = [Setup::Kernel, Setup::Pmem, Setup::Function, Setup::Shared];
        all.into_iter().filter(|setup| cfg!(feature = "spdk") || !setup.needs_spdk())
    }

    pub fn needs_spdk(self) -> bool {
        matches!(self, Setup::Function | Setup::Shared)
    }

    pub fn namespace(self) -> usize {
        self as usize + 1
    }

    pub fn syncs(self) -> bool {
        self != Setup::Pmem
    }

    /// The kernel's device for its namespace.
    pub fn disk(self) -> String {
        disk(self.namespace())
    }

    pub fn start(self) -> Running {
        let (sandbox, mut drive) = (Sandbox::new(), None);
        let bdev = format!("--device spdk:Nvme0n{}", self.namespace());
        let args = match self {
            Setup::Kernel => format!("--device {}", self.disk()),
            Setup::Pmem => format!("--device {} --pmem /mnt/logs --log-size 4M", self.disk()),
            Setup::Function => {
                sandbox.write("pci.json", on_function(FUNCTIONS[0]));
                format!("{bdev} --spdk-config pci.json")
            }
            Setup::Shared => {
                let port = Port::new();
                sandbox.write("drive.json", on_function(FUNCTIONS[2]));
                let export = format!("--listen 127.0.0.1:{} --allow-host {HOST_NQN}", port.number);
                let process =
                    start(&sandbox, &format!("drive {bdev} --spdk-config drive.json {export}"));
                let shared = port.put_into(include_str!("../../spdk/examples/shared.json"));
                sandbox.write("pci.json", shared.replace(FUNCTIONS[0], FUNCTIONS[1]));
                drive = Some((process, port));
                format!("{bdev} --drive Drive0n1 --spdk-config pci.json")
            }
        };
        let small = "--write-cache 8M --drive-cache 2M";
        Running {
            runtime: start(&sandbox, &format!("serve {args} {small} --mkfs")),
            drive,
            sandbox,
        }
    }
}

/// The kernel numbers its devices in the order in which it finds the namespaces.
pub fn disk(namespace: usize) -> String {
    let is_it = |name: &String| {
        let id = std::fs::read_to_string(format!("/sys/block/{name}/nsid"));
        id.is_ok_and(|id| id.trim() == namespace.to_string())
    };
    let mut names = (1..=SPARE_NAMESPACE).map(|number| format!("nvme0n{number}"));
    format!("/dev/{}", names.find(is_it).unwrap())
}
