//! Files go in and come out again, across kills and across hosts.

use serde_json::json;
use testkit::{Sandbox, tree};

use super::{AIO, MALLOC, call, furnish, sandbox};

testkit::tests![
    the_c_headers_and_a_gibibyte_survive_sigkill_on_aio,
    hosts_and_modes_take_turns_on_one_file,
    the_c_headers_come_back_from_malloc,
    every_mode_works_on_malloc,
    neither_root_nor_hugepages_are_needed,
];

const HEADERS: &str = "/usr/include";
const EMBEDDED: &str = "--device csdfs.img";

fn the_c_headers_and_a_gibibyte_survive_sigkill_on_aio() {
    let sandbox = sandbox();
    tree::write_random(&sandbox.path("large"), 1 << 30);
    sandbox.ok("mkfs csdfs.img --size 3G");
    let runtime = sandbox.serve(AIO);
    sandbox.ok("put large /large");
    sandbox.ok(&format!("put {HEADERS} /include"));
    runtime.kill();
    sandbox.ok("fsck csdfs.img");

    for host in [AIO, EMBEDDED] {
        let runtime = sandbox.serve(host);
        sandbox.assert_holds("/include", HEADERS);
        sandbox.assert_holds("/large", "large");
        sandbox.stop(runtime);
        assert!(sandbox.ok("fsck csdfs.img").contains("is clean"));
    }
}

/// Each host recovers what the other left unfinished.
fn hosts_and_modes_take_turns_on_one_file() {
    let sandbox = sandbox();
    std::fs::File::create(sandbox.path("csdfs.img")).unwrap().set_len(128 << 20).unwrap();
    let turns = ["coalesce", "vanilla", "offload"].map(|mode| [(AIO, mode), (EMBEDDED, mode)]);
    for (turn, (host, mode)) in turns.into_iter().flatten().enumerate() {
        let runtime = sandbox.serve(&format!("{host} --mode {mode} --mkfs"));
        assert_eq!(sandbox.status()["volatile"], false);
        for earlier in 0..turn {
            sandbox.assert_holds(&format!("/{earlier}"), earlier.to_string());
        }
        tree::write_random(&sandbox.path(turn.to_string()), 10 + 700_001 * turn);
        sandbox.ok(&format!("put {turn} /{turn}"));
        runtime.kill();
        sandbox.ok("fsck csdfs.img");
    }
    let runtime = sandbox.serve(AIO);
    sandbox.assert_holds("/5", "5");
    sandbox.stop(runtime);
    assert!(sandbox.ok("fsck csdfs.img").contains("is clean"));
}

fn the_c_headers_come_back_from_malloc() {
    let sandbox = sandbox();
    sandbox.write("malloc.json", super::MALLOC_JSON.replace("65536", "262144"));
    // With hugepages, this would leave none for the tests beside it.
    let runtime = sandbox.serve(&format!("{MALLOC} --spdk-no-huge"));
    sandbox.ok(&format!("put {HEADERS} /include"));
    sandbox.assert_holds("/include", HEADERS);
    sandbox.stop(runtime);
}

fn every_mode_works_on_malloc() {
    let sandbox = sandbox();
    for (mode, bdevs) in [("vanilla", 1), ("offload", 2), ("coalesce", 2)] {
        let runtime = sandbox.serve(&format!("{MALLOC} --mode {mode}"));
        sandbox.ok("put data /data");
        sandbox.ok("checkpoint");
        sandbox.assert_holds("/data", "data");

        let status = sandbox.status();
        assert_eq!([&status["host"], &status["mode"]], ["spdk", mode]);
        assert_eq!(status["volatile"], true);
        let link_is_at_media = status["link"]["bytes_to_drive"] == status["media"]["bytes_written"];
        assert_eq!(link_is_at_media, mode == "vanilla", "{status}");
        assert_eq!(call(&sandbox, "bdev_get_bdevs", json!({})).as_array().unwrap().len(), bdevs);
        assert!(sandbox.stop(runtime).contains("spdk:Malloc0 is volatile"));
    }
}

fn neither_root_nor_hugepages_are_needed() {
    let sandbox = furnish(Sandbox::unprivileged());
    for flag in ["", "--spdk-no-huge"] {
        let runtime = sandbox.serve(&format!("{MALLOC} {flag}"));
        sandbox.ok("put data /data");
        sandbox.assert_holds("/data", "data");
        let usage = std::fs::read_to_string(format!("/proc/{}/smaps", sandbox.status()["pid"]));
        // DPDK names the memory that it takes from hugepages, and clients' regions do not count.
        let has_hugepages = usage.unwrap().contains("/memfd:seg_");
        let told = sandbox.stop(runtime).contains("SPDK runs without hugepages");
        assert!(told != has_hugepages && (told || flag.is_empty()));
    }
}
