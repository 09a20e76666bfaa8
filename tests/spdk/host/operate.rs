//! The operator's options and commands.

use super::sandbox;

testkit::tests![a_configured_runtime_grows_is_watched_and_is_salvaged];

fn a_configured_runtime_grows_is_watched_and_is_salvaged() {
    let sandbox = sandbox();
    sandbox.ok("mkfs csdfs.img --size 32M");
    sandbox.shell("truncate --size 96M csdfs.img").success();
    let settings = "device = 'spdk:Aio0'\nspdk-config = 'aio.json'\ngrow = true\nmetrics = 0\n";
    sandbox.write("csdfs.toml", settings);
    let runtime = sandbox.serve("--config csdfs.toml --log-format json");
    let status = sandbox.status();
    assert!(status["host"] == "spdk" && status["space"]["total_bytes"].as_u64() > Some(64 << 20));
    sandbox.ok("put data /data");
    assert!(sandbox.ok("scrub").starts_with("no damage in 2.86 MiB"));
    assert!(sandbox.ok("top -n 1 -d 0.1").contains("spdk host"));
    let page = sandbox.metrics();
    assert!(page.contains("host=\"spdk\"") && page.contains("csdfs_checkpoints_total"), "{page}");
    sandbox.ok("put data /unrecovered");
    for line in runtime.stderr().lines() {
        serde_json::from_str::<serde_json::Value>(line).expect(line);
    }
    runtime.kill();

    let image = sandbox.read("csdfs.img");
    for mode in ["coalesce", "vanilla"] {
        let runtime = sandbox.serve(&format!("--config csdfs.toml --read-only --mode {mode}"));
        sandbox.assert_holds("/unrecovered", "data");
        sandbox.fails("rm /data", &["Read-only"]);
        sandbox.stop(runtime);
    }
    assert!(sandbox.read("csdfs.img") == image);
}
