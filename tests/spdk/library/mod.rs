//! `async-spdk` and the drive's bdev module, from inside an application.
//!
//! A process can start SPDK only once, so each test runs a copy of this binary, which becomes one
//! scenario. A scenario makes its bdevs by JSON-RPC calls to its own process.

mod allocations;
mod device;
mod module;

use std::path::PathBuf;
use std::pin::Pin;
use std::process::{self, Command};
use std::rc::Rc;
use std::time::Duration;
use std::{env, thread};

use async_spdk::{App, Config, Cores, Device, Module, Options};
use bdev::{Bdev, BufMut};
use bdev_csd::spdk::{CsdBdev, CsdModule};
use serde_json::Value;
use testkit::{Process, Test, rpc};

use crate::config;

const SCENARIO: &str = "CSDFS_TEST_SCENARIO";
const HANG: Duration = Duration::from_secs(120);

struct Scenario {
    name: &'static str,
    /// What SPDK needs before it starts. The rest is set up over JSON-RPC.
    config: fn() -> Vec<Value>,
    reactors: usize,
    body: fn(Scene) -> Pin<Box<dyn Future<Output = ()>>>,
}

macro_rules! scenario {
    ($body:path $(, $field:ident: $value:expr)*) => {{
        let body = |scene| Box::pin($body(scene)) as _;
        let plain = Scenario { name: stringify!($body), config: Vec::new, reactors: 1, body };
        Scenario { $($field: $value,)* ..plain }
    }};
}

fn scenarios() -> Vec<Scenario> {
    vec![
        scenario!(device::large_and_scattered_transfers_are_split),
        scenario!(device::transfers_wait_for_a_full_pool, config: device::tiny_pool),
        scenario!(device::removal_fails_transfers_and_hangs_none),
        scenario!(device::an_injected_error_reaches_the_caller),
        scenario!(device::foreign_memory_can_be_registered),
        scenario!(device::a_claim_keeps_other_writers_out),
        scenario!(module::vendor_commands_carry_whole_dwords),
        scenario!(module::unmaps_reach_the_drive_and_spare_malloc),
        scenario!(module::requests_come_from_other_threads, config: module::pools, reactors: 2),
        scenario!(module::a_request_ends_with_its_last_view),
        scenario!(allocations::a_gather_write_allocates_nothing),
    ]
}

/// What a scenario has to work with. Its current directory is its own.
struct Scene {
    app: App,
    csd: CsdModule,
    module: Module,
}

impl Scene {
    /// Makes a call to this application, which must keep polling meanwhile.
    async fn try_call(&self, call: Value) -> Result<Value, Value> {
        let caller = thread::spawn(|| rpc::send("rpc".as_ref(), call));
        while !caller.is_finished() {
            self.pause().await;
        }
        caller.join().unwrap()
    }

    async fn call(&self, call: Value) -> Value {
        self.try_call(call.clone()).await.unwrap_or_else(|error| panic!("{call}: {error}"))
    }

    async fn pause(&self) {
        self.app.reactor().sleep(Duration::from_millis(2)).await;
    }

    async fn open(&self, name: &str) -> Rc<Device> {
        Rc::new(self.csd.claim(&self.app, name).await.unwrap())
    }

    async fn malloc(&self) -> Rc<Device> {
        self.call(config::malloc("Malloc0", 16)).await;
        self.open("Malloc0").await
    }

    /// Makes `drive` a bdev of the csd module, and opens that.
    async fn through_module(&self, drive: Rc<dyn Bdev>) -> (CsdBdev, Rc<Device>) {
        let bdev = self.csd.create(&self.app, &drive.info().name, drive).unwrap();
        let device = self.open(bdev.name()).await;
        (bdev, device)
    }
}

/// Bytes that differ with `seed`, and from block to block.
fn pattern(device: &dyn Bdev, len: usize, seed: usize) -> BufMut {
    let mut buf = device.allocate(len).unwrap();
    buf.iter_mut().enumerate().for_each(|(at, byte)| *byte = (at % 251 + at / 4096 + seed) as u8);
    buf
}

pub fn tests() -> Vec<Test> {
    let test = |Scenario { name, .. }| {
        Test::new(format!("library::{name}"), move || {
            let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
            let mut command = Command::new(env::current_exe().unwrap());
            Process::spawn(command.env(SCENARIO, name).current_dir(&directory)).finish().success();
        })
    };
    scenarios().into_iter().map(test).collect()
}

/// Runs a scenario and exits, if that is what this process was started for.
pub fn become_scenario_if_asked() {
    let Ok(name) = env::var(SCENARIO) else { return };
    let scenario = scenarios().into_iter().find(|scenario| scenario.name == name).unwrap();
    thread::spawn(|| {
        thread::sleep(HANG);
        eprintln!("the scenario hangs");
        process::abort();
    });
    let options = Options {
        config: Config::parse(&config::of(&(scenario.config)())).unwrap(),
        rpc_socket: Some(PathBuf::from("rpc")),
        hugepages: None,
        cores: Cores::Anywhere(scenario.reactors),
        naps: true,
    };
    let (csd, module) = (
        CsdModule::register(|_, _| unreachable!("no scenario exports a drive")).unwrap(),
        Module::register(c"test").unwrap(),
    );
    let main = async move |app| (scenario.body)(Scene { app, csd, module }).await;
    async_spdk::run(options.clone(), main).unwrap();
    assert!(async_spdk::run(options, async |_| ()).is_err(), "SPDK started twice");
    process::exit(0);
}
