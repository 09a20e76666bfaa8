//! `csdfs drive` and `csdfs serve` as two processes, over NVMe/TCP.
//!
//! A `Pair` holds a port of the loopback interface for the whole test, so either side can be killed
//! and started again. Stopping a pair checks the drive's image.

mod kills;
mod outages;
mod refusals;
mod rpc;
mod setups;

use std::fs::File;

use serde_json::Value;
use testkit::link::Port;
use testkit::{Process, Sandbox, Test, tree};

use crate::config;

const DRIVE_JSON: &str = include_str!("../../../spdk/examples/drive.json");
const DRIVE: &str = "--spdk-config drive.json --spdk-rpc-socket drive.rpc";

pub fn tests() -> Vec<Test> {
    let modules =
        [kills::tests(), outages::tests(), refusals::tests(), rpc::tests(), setups::tests()];
    modules.into_iter().flatten().collect()
}

/// The example configurations, a blank image for the drive, and a file `data` to copy.
struct Pair {
    sandbox: Sandbox,
    port: Port,
    /// The arguments of `serve` that attach to the drive.
    remote: String,
}

impl Pair {
    fn new() -> Pair {
        let (sandbox, port) = (Sandbox::new(), Port::new());
        File::create(sandbox.path("csdfs.img")).unwrap().set_len(40 << 20).unwrap();
        sandbox.write("drive.json", port.put_into(DRIVE_JSON));
        tree::write_random(&sandbox.path("data"), 3_000_001);
        Pair { remote: sandbox.attach_to(&port) + " --mkfs", sandbox, port }
    }

    fn drive(&self) -> Process {
        self.sandbox.drive(DRIVE)
    }

    fn serve(&self, more: &str) -> Process {
        self.sandbox.serve(&format!("{} {more}", self.remote))
    }

    /// The arguments of a runtime that reaches `file` by itself, in place of a PCI function.
    fn sharing(&self, file: &str) -> String {
        let mut shared: Value = serde_json::from_slice(&self.sandbox.read("remote.json")).unwrap();
        shared["subsystems"][0]["config"].as_array_mut().unwrap().push(config::aio("Near", file));
        self.sandbox.write("shared.json", shared.to_string());
        "--device spdk:Near --drive Drive0n1 --spdk-config shared.json --spdk-no-huge --mkfs".into()
    }

    fn call(&self, socket: &str, method: &str, params: Value) -> Result<Value, Value> {
        testkit::rpc::send(&self.sandbox.path(socket), config::call(method, params))
    }

    /// Ends both in good order, after which the image must be clean.
    fn stop(&self, runtime: Process, mut drive: Process) {
        self.sandbox.stop(runtime);
        drive.signal(rustix::process::Signal::TERM);
        drive.finish().success();
        assert!(self.sandbox.ok("fsck csdfs.img").contains("is clean"));
    }
}
