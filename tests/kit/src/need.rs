//! What a test can need of the machine, and how to find out whether that is there.

use std::fs::File;
use std::process::Command;
use std::{env, fmt, thread};

use crate::build::Build;
use crate::cgroup::Cgroup;
use crate::process::is_root;
use crate::system_calls;

#[derive(Clone, Copy)]
pub enum Need {
    Root,
    /// The right to mount a FUSE file system.
    Fuse,
    /// A kernel whose FUSE files can pass the page cache by, as the fast path of `csdfs run` does.
    FastPath,
    Etcd,
    /// A build with the SPDK host.
    Spdk,
    /// A program on the `PATH`.
    Tool(&'static str),
    LoopDevices,
    /// The namespaces that these flags of `unshare` make.
    Namespaces(&'static str),
    /// Network namespaces, joined by virtual Ethernet.
    Network,
    /// The right to make a cgroup with this controller.
    Cgroup(&'static str),
    /// A way to count the system calls of two threads that run at once.
    SystemCallCounts,
    /// A run by the script `name`, which prepares for the test and then sets `variable`.
    Script {
        name: &'static str,
        variable: &'static str,
    },
}

impl Need {
    pub(crate) fn is_met(self) -> bool {
        match self {
            Need::Root => is_root(),
            Need::Fuse => can_open("/dev/fuse") && (is_root() || is_installed("fusermount3")),
            Need::FastPath => kernel_version() >= vec![6, 6],
            Need::Etcd => is_installed("etcd") && is_installed("etcdctl"),
            Need::Spdk => Build::get().has_spdk,
            Need::Tool(name) => is_installed(name),
            Need::LoopDevices => is_root() && can_open("/dev/loop-control"),
            Need::Namespaces(flags) => can_unshare(&format!("{flags} true")),
            Need::Network => can_unshare(
                "--net nsenter --net=/proc/self/ns/net ip link add name near type veth peer name far",
            ),
            Need::Cgroup(controller) => Cgroup::new(controller).is_some(),
            Need::SystemCallCounts => {
                let cores = thread::available_parallelism().map_or(1, usize::from);
                cores > 1 && system_calls::trap().is_some()
            }
            Need::Script { variable, .. } => env::var_os(variable).is_some(),
        }
    }
}

/// The words that follow "needs" in the report of a skip.
impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Need::Root => write!(f, "root"),
            Need::Fuse => write!(f, "/dev/fuse, and root or fusermount3"),
            Need::FastPath => write!(f, "Linux 6.6"),
            Need::Etcd => write!(f, "etcd and etcdctl"),
            Need::Spdk => write!(f, "--features spdk"),
            Need::Tool(name) => write!(f, "{name}"),
            Need::LoopDevices => write!(f, "root and loop devices"),
            Need::Namespaces(flags) => write!(f, "the namespaces of `unshare {flags}`"),
            Need::Network => write!(f, "root, iproute2 and network namespaces"),
            Need::Cgroup(controller) => write!(f, "a cgroup with the {controller} controller"),
            Need::SystemCallCounts => write!(f, "two cores and syscall user dispatch"),
            Need::Script { name, .. } => write!(f, "scripts/{name} to run it"),
        }
    }
}

fn can_open(device: &str) -> bool {
    File::options().read(true).write(true).open(device).is_ok()
}

fn is_installed(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|dir| dir.join(program).exists())
}

fn can_unshare(args: &str) -> bool {
    Command::new("unshare").args(args.split(' ')).output().is_ok_and(|it| it.status.success())
}

fn kernel_version() -> Vec<u32> {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    release.split(['.', '-']).map_while(|number| number.parse().ok()).collect()
}
