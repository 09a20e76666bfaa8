//! `csdfs serve` as an SPDK application.
//!
//! Each test writes an SPDK configuration into its sandbox, from the examples or from single calls.
//! Its bdevs lie on memory, on files there, or on a target that the test runs on loopback.

mod arrays;
mod container;
mod flush;
mod formatting;
mod lifecycle;
mod operate;
mod refusals;
mod round_trip;
mod rpc_client;
mod settings;

use serde_json::Value;
use testkit::{Sandbox, Test, rpc};

use crate::config;

const MALLOC: &str = "--device spdk:Malloc0 --spdk-config malloc.json";
const AIO: &str = "--device spdk:Aio0 --spdk-config aio.json";
const MALLOC_JSON: &str = include_str!("../../../spdk/examples/malloc.json");

pub fn tests() -> Vec<Test> {
    let modules = [
        arrays::tests(),
        container::tests(),
        flush::tests(),
        formatting::tests(),
        lifecycle::tests(),
        operate::tests(),
        refusals::tests(),
        round_trip::tests(),
        rpc_client::tests(),
        settings::tests(),
    ];
    modules.into_iter().flatten().collect()
}

/// Gives `sandbox` the example configurations, and a file `data` to copy.
fn furnish(sandbox: Sandbox) -> Sandbox {
    sandbox.write("malloc.json", MALLOC_JSON);
    sandbox.write("aio.json", include_str!("../../../spdk/examples/aio.json"));
    testkit::tree::write_random(&sandbox.path("data"), 3_000_001);
    sandbox
}

fn sandbox() -> Sandbox {
    furnish(Sandbox::new())
}

/// Writes a configuration of `calls`, and gives the arguments that serve its bdev `name`.
fn configure(sandbox: &Sandbox, name: &str, calls: &[Value]) -> String {
    sandbox.write("custom.json", config::of(calls));
    format!("--device spdk:{name} --spdk-config custom.json")
}

/// Makes a call that must succeed, on the runtime's default RPC socket.
fn call(sandbox: &Sandbox, method: &str, params: Value) -> Value {
    rpc::send(&sandbox.path("socket.rpc"), config::call(method, params)).unwrap()
}
