//! The benchmarks that need a mount.

use serde_json::Value;
use testkit::{Need, Sandbox, tree};

testkit::tests![
    each_way_takes_its_own_path needs [Need::FastPath],
    the_script_compares_sqlite needs [Need::Tool("jq"), Need::Tool("sqlite3"), Need::FastPath],
];

fn the_script_compares_sqlite() {
    let (sandbox, script) =
        (Sandbox::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/bench-peers"));
    let args = "sqlite --csdfs $CSDFS --commits 20 --rounds 1 --against . -- --device malloc:64M";
    let output = sandbox.shell(&format!("'{script}' {args}")).success();
    assert_eq!(output.matches("csdfs over ").count(), 4, "{output}");
    assert!(output.contains("(volatile)"), "{output}");
    let fast = output.lines().filter_map(|line| line.strip_prefix("  calls on the fast path"));
    let fast = Vec::from_iter(fast.map(|count| count.trim().parse::<u64>().unwrap()));
    assert!(fast.len() == 2 && fast.iter().all(|&count| count >= 20), "{output}");
    assert!(tree::names(&sandbox.path("")).is_empty());
}

fn each_way_takes_its_own_path() {
    let sandbox = Sandbox::new();
    let args = "--through libfs,run,mount --device malloc:128M --rate 2000 --seconds 0.2";
    let report = sandbox.ok(&format!("bench fsync --json --repeats 1 {args}"));
    let report: Value = serde_json::from_str(&report).unwrap();
    let rows = report["workloads"][0]["results"].as_array().unwrap();
    let [libfs, run, mount, ..] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!([libfs, run, mount].map(|row| &row["through"]), ["libfs", "run", "mount"]);
    let count = |row: &Value, key: &str| row[key].as_u64().unwrap();
    assert!(libfs["kernel_requests"].is_null());
    assert!(count(run, "preloaded_calls") > count(run, "kernel_requests"), "{run}");
    assert!(count(mount, "kernel_requests") >= 2 * count(mount, "ops"), "{mount}");
    assert_eq!(count(mount, "preloaded_calls"), 0);
    let left = tree::names(&sandbox.path(""));
    assert!(left.iter().all(|name| !name.to_string_lossy().contains("bench")), "{left:?}");
}
