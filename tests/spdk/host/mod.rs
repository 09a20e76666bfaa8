//! `csdfs serve` as an SPDK application.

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

use libtest_mimic::Trial;
use serde_json::Value;

use crate::harness::Sandbox;
use crate::{config, rpc};

const MALLOC: &str = "--device spdk:Malloc0 --spdk-config malloc.json";
const AIO: &str = "--device spdk:Aio0 --spdk-config aio.json";
const MALLOC_JSON: &str = include_str!("../../../spdk/examples/malloc.json");

pub fn trials() -> Vec<Trial> {
    let modules = [
        arrays::trials,
        container::trials,
        flush::trials,
        formatting::trials,
        lifecycle::trials,
        operate::trials,
        refusals::trials,
        round_trip::trials,
        rpc_client::trials,
        settings::trials,
    ];
    modules.into_iter().flat_map(|trials| trials()).collect()
}

/// Gives `sandbox` the example configurations, and a file `data` to copy.
fn furnish(sandbox: Sandbox) -> Sandbox {
    sandbox.write("malloc.json", MALLOC_JSON);
    sandbox.write("aio.json", include_str!("../../../spdk/examples/aio.json"));
    crate::harness::tree::write_random(&sandbox.path("data"), 3_000_001);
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
