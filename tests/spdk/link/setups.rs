//! Where the work is done, and what crosses the link.

use testkit::link::HOST_NQN;
use testkit::wait_until;

use super::Pair;

testkit::tests![
    checkpoints_and_collection_stay_in_the_drive_unless_vanilla,
    a_shared_namespace_leaves_only_commands_on_the_link,
    options_export_a_volatile_drive_within_the_transfer_limit,
    a_query_sends_back_only_its_answer,
    the_benchmark_counts_the_link_in_each_mode,
];

/// Leaves `/keep` alive among dead data, and collects that.
fn collect(Pair { sandbox, .. }: &Pair) {
    sandbox.write("short", &sandbox.read("data")[..1 << 20]);
    for command in ["put short /keep", "put short /gone", "checkpoint", "rm /gone", "gc"] {
        sandbox.ok(command);
    }
}

fn checkpoints_and_collection_stay_in_the_drive_unless_vanilla() {
    for mode in ["coalesce", "vanilla"] {
        let pair = Pair::new();
        let (drive, runtime) = (pair.drive(), pair.serve(&format!("--mode {mode}")));
        let before = pair.sandbox.figure("/link/bytes_from_drive");
        collect(&pair);
        let moved = pair.sandbox.figure("/gc/moved_blocks") * 4096;
        let fetched = pair.sandbox.figure("/link/bytes_from_drive") - before;
        assert!(moved > 0 && (fetched >= moved) == (mode == "vanilla"), "{fetched} of {moved}");
        wait_until("the drive reports its copying", || {
            pair.sandbox.figure("/media/bytes_read") >= moved
        });
        assert_eq!(pair.sandbox.figure("/busy/drive_ns") == 0, mode == "vanilla");
        assert!(pair.sandbox.ok("status").contains("attached, across the link"));
        pair.sandbox.assert_holds("/keep", "short");
        pair.stop(runtime, drive);
    }
}

fn a_shared_namespace_leaves_only_commands_on_the_link() {
    let pair = Pair::new();
    let (sandbox, drive) = (&pair.sandbox, pair.drive());
    let runtime = sandbox.serve(&pair.sharing("csdfs.img"));
    collect(&pair);
    sandbox.ok("put data /data");
    sandbox.assert_holds("/data", "data");
    let link =
        pair.sandbox.figure("/link/bytes_to_drive") + pair.sandbox.figure("/link/bytes_from_drive");
    assert!(link < 100_000 && pair.sandbox.figure("/gc/moved_blocks") > 0, "{link}");
    assert_eq!(sandbox.status()["drive"]["shared_namespace"], true);
    runtime.kill();

    // A copy has the same id and contents, and is not the same namespace.
    sandbox.write("copy.img", sandbox.read("csdfs.img"));
    let copy = sandbox.spawn(&format!("serve {}", pair.sharing("copy.img"))).finish();
    assert!(!copy.status.success() && copy.stderr.contains("Near is not the namespace"));
    let runtime = pair.serve("");
    sandbox.assert_holds("/keep", "short");
    pair.stop(runtime, drive);
}

fn options_export_a_volatile_drive_within_the_transfer_limit() {
    let pair = Pair::new();
    let small = serde_json::json!({"trtype": "tcp", "max_io_size": 8192, "io_unit_size": 8192});
    let calls =
        [crate::config::malloc("Malloc0", 64), crate::config::call("nvmf_create_transport", small)];
    pair.sandbox.write("small.json", crate::config::of(&calls));
    let export = format!(
        "--spdk-config small.json --device spdk:Malloc0 --listen 127.0.0.1:{} --allow-host {HOST_NQN}",
        pair.port.number
    );
    let (drive, _runtime) = (pair.sandbox.drive(&export), pair.serve(""));
    let status = pair.sandbox.status();
    assert!(status["volatile"] == true && status["bdev"]["max_transfer_bytes"] == 8192, "{status}");
    pair.sandbox.ok("put /usr/include/linux /linux");
    pair.sandbox.ok("checkpoint");
    pair.sandbox.assert_holds("/linux", "/usr/include/linux");

    // It comes back empty, which the runtime must not take for its file system.
    drive.kill();
    let _drive = pair.sandbox.drive(&export);
    pair.sandbox.fails("put data /data", &["Input/output error"]);
    assert_eq!(pair.sandbox.status()["drive"]["state"], "fenced");
}

fn a_query_sends_back_only_its_answer() {
    let pair = Pair::new();
    let (sandbox, drive, runtime) = (&pair.sandbox, pair.drive(), pair.serve(""));
    let hay = "hay\n".repeat(500_000);
    sandbox.write("text", format!("{hay}a needle\n{hay}"));
    sandbox.ok("put text /text");
    sandbox.ok("checkpoint");
    let before = pair.sandbox.figure("/link/bytes_from_drive");
    assert!(sandbox.ok("grep -n needle /text").ends_with("500001:a needle\n"));
    let fetched = pair.sandbox.figure("/link/bytes_from_drive") - before;
    assert!(fetched < hay.len() as u64 / 100, "{fetched}");

    drive.kill();
    let (query, drive) = (sandbox.spawn("grep -c hay /text"), pair.drive());
    assert!(query.finish().success().ends_with("1000000\n"));
    pair.stop(runtime, drive);
}

fn the_benchmark_counts_the_link_in_each_mode() {
    let brief = "--scale 256 --seconds 0.2 --interval 32 --mode vanilla,coalesce";
    let report = Pair::new().sandbox.ok(&format!("bench link --json {brief}"));
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    let [vanilla, coalesce] = &report["workloads"][0]["results"].as_array().unwrap()[..] else {
        panic!("{report}")
    };
    for row in [vanilla, coalesce] {
        assert!(row["link_per_write_bytes"].as_u64() > Some(2048), "{row}");
        assert!(row["host_busy_per_write_ns"].as_u64() > Some(0), "{row}");
    }
    assert_eq!(vanilla["drive_busy_per_write_ns"], 0);
}
