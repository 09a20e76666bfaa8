//! `csdfs bench`: what it counts and what it leaves behind, but never how fast anything is.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;
use testkit::logs::Logs;
use testkit::{Sandbox, tree, wait_until};

testkit::tests![
    the_default_run_prints_its_table_without_root,
    a_named_runtime_is_measured_and_left_as_it_was,
    each_kind_of_call_runs_beside_tmpfs,
    uncached_reads_come_from_the_device,
    a_fixed_rate_sets_the_number_of_operations,
    an_image_is_compared_with_direct_io,
    the_page_and_the_plot_show_what_the_json_holds,
    million_compares_two_numbers_of_files,
    overlap_is_coalesced_away,
    sequential_runs_at_both_fsync_intervals,
    online_runs_beside_its_peers,
    recovery_compares_two_numbers_of_files,
    threads_and_clients_share_a_file_beside_their_peers,
    commit_sweeps_the_fsync_interval,
    both_schedulers_serve_uncached_reads,
    depth_keeps_reads_in_flight,
    queries_run_cold_and_warm_beside_their_baselines,
    emulated_persistent_memory_is_called_that,
    ctrl_c_leaves_nothing_behind,
];

const BRIEFLY: &str = "--seconds 0.05 --repeats 1";

/// Runs one workload, and gives its rows.
fn results(sandbox: &Sandbox, args: &str) -> Vec<Value> {
    section(sandbox, args)["results"].as_array().unwrap().clone()
}

fn section(sandbox: &Sandbox, args: &str) -> Value {
    let report: Value = serde_json::from_str(&sandbox.ok(&format!("bench --json {args}"))).unwrap();
    assert_nothing_is_left(sandbox);
    report["workloads"][0].clone()
}

/// The command lines of the processes that name a file of `sandbox`.
fn processes_of(sandbox: &Sandbox) -> Vec<String> {
    let lines = tree::names(Path::new("/proc")).into_iter();
    let lines = lines
        .filter_map(|pid| fs::read_to_string(Path::new("/proc").join(pid).join("cmdline")).ok());
    lines.filter(|line| line.contains(sandbox.path("").to_str().unwrap())).collect()
}

fn assert_nothing_is_left(sandbox: &Sandbox) {
    let names = tree::names(&sandbox.path(""));
    assert!(names.iter().all(|name| !name.to_string_lossy().contains("bench")), "{names:?}");
    assert_eq!(processes_of(sandbox), Vec::<String>::new());
}

fn number(row: &Value, key: &str) -> f64 {
    row[key].as_f64().unwrap_or_else(|| panic!("no {key} in {row}"))
}

fn the_default_run_prints_its_table_without_root() {
    let sandbox = Sandbox::unprivileged();
    let table = sandbox.ok(&format!("bench {BRIEFLY}"));
    for text in ["read: 4 KiB", "write: 4 KiB", "fsync: 4 KiB", "p99.99", "tmpfs", "volatile"] {
        assert!(table.contains(text), "{table}");
    }
    assert_nothing_is_left(&sandbox);
}

fn a_named_runtime_is_measured_and_left_as_it_was() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:128M --staging 1M --mode offload");
    let section = section(&sandbox, "fsync --seconds 0.5 --repeats 1 --against .");
    let [rows, ratios] = ["results", "ratios"].map(|key| section[key].as_array().unwrap());
    let (ours, peer) = (&rows[0], rows.last().unwrap());
    assert_eq!((&ours["mode"], &ours["volatile"]), (&"offload".into(), &true.into()));
    assert!(number(ours, "ring_laps") >= 1.0);
    let times =
        ["p50_ns", "p99_ns", "p99_9_ns", "p99_99_ns", "max_ns"].map(|key| number(ours, key));
    assert!(times[0] > 0.0 && times.is_sorted(), "{ours}");
    assert!(
        (number(ratios.last().unwrap(), "p50") * number(peer, "p50_ns") - times[0]).abs() < 1.0
    );
    assert_eq!(sandbox.ok("ls -a"), "");
}

fn each_kind_of_call_runs_beside_tmpfs() {
    let sandbox = Sandbox::new();
    let _runtime = sandbox.serve("--device malloc:512M");
    let many = ["stat", "open", "create", "varmail", "fileserver", "webserver"];
    let many = many.map(|workload| format!("{workload} --files 20 --threads 2"));
    for args in many.iter().map(String::as_str).chain(["seq-write"]) {
        let rows = results(&sandbox, &format!("{args} --seconds 0.01 --repeats 2"));
        assert!(rows.iter().all(|row| number(row, "ops") > 0.0 && number(row, "runs") >= 2.0));
        assert!(
            rows.iter().all(|row| number(row, "p50_least_ns") <= number(row, "p50_greatest_ns"))
        );
        assert_eq!(column(&rows, "through"), ["libfs"], "{args}");
    }
    assert_eq!(sandbox.ok("ls -a"), "");
}

fn uncached_reads_come_from_the_device() {
    let rows = results(&Sandbox::new(), &format!("uncached {BRIEFLY} --device malloc:256M"));
    assert!(number(&rows[0], "from_device") > 0.9, "{}", rows[0]);
}

fn a_fixed_rate_sets_the_number_of_operations() {
    let args = "stat --files 5 --rate 400 --threads 2 --seconds 0.1 --repeats 2 --warm-up 0.01";
    for row in results(&Sandbox::new(), &format!("{args} --device malloc:64M")) {
        assert_eq!(number(&row, "ops") + number(&row, "missed"), 80.0, "{row}");
    }
}

fn the_page_and_the_plot_show_what_the_json_holds() {
    let sandbox = Sandbox::new();
    let args = "stat --files 5 --seconds 0.05 --device malloc:64M --report r.html --plot a.svg";
    let json = sandbox.ok(&format!("bench --json {args}"));
    let report: Value = serde_json::from_str(&json).unwrap();
    assert!(number(&report["machine"], "memory_bytes") > 0.0 && report["command"][3] == "stat");
    let row = &report["workloads"][0]["results"][0];
    let curve = row["distribution"].as_array().unwrap();
    assert!(curve.iter().map(|point| number(point, "latency_ns")).is_sorted());
    assert_eq!(curve.last().unwrap()["latency_ns"], row["max_ns"]);
    assert!(row["timeline"].as_array().unwrap().len() > 50);

    let [page, plot] =
        ["r.html", "a.svg"].map(|name| String::from_utf8(sandbox.read(name)).unwrap());
    for text in [&plot, "Latency by percentile", "Longest operation", "emulated on the runtime"] {
        assert!(page.contains(text), "{text} is not in {page}");
    }
    sandbox.write("run.json", &json);
    sandbox.ok("bench --from run.json --plot b.svg");
    assert_eq!(sandbox.read("b.svg"), plot.as_bytes());
    sandbox.fails("bench --from r.html --plot b.svg", &["r.html", "line 1", "--json"]);
    sandbox.fails("bench --seconds 9999 --report missing/r.html", &["cannot write missing/r.html"]);
}

fn an_image_is_compared_with_direct_io() {
    let rows = results(&Sandbox::new(), &format!("fsync {BRIEFLY} --rate 100 --device ."));
    let named = |row: &Value| row["target"].as_str().unwrap().starts_with("O_DIRECT on ");
    assert!(rows.iter().any(|row| named(row) && number(row, "ops") > 0.0), "{rows:?}");
}

fn million_compares_two_numbers_of_files() {
    let rows = results(&Sandbox::new(), "million --files 120 --seconds 0.01 --repeats 1");
    assert_eq!(column(&rows, "files"), [120, 120, 120, 1200, 1200, 1200]);
    assert!(rows[3..].iter().all(|row| number(row, "growth") > 0.0));
    // The device alone has more than that.
    assert!((1e6..300e6).contains(&number(&rows[5], "memory_bytes")), "{}", rows[5]);
}

fn overlap_is_coalesced_away() {
    let rows = results(&Sandbox::new(), "overlap --scale 256 --repeats 1");
    let [vanilla, offload, coalesce] = &rows[..] else { panic!("{rows:?}") };
    for row in &rows {
        assert!(number(row, "raw_blocks") >= 20_480.0 && number(row, "raw_inodes") >= 20_480.0);
    }
    for ordered in [vanilla, offload] {
        assert_eq!(ordered["replayed_blocks"], ordered["raw_blocks"]);
    }
    assert!(number(vanilla, "link_traffic_bytes") > number(offload, "link_traffic_bytes"));
    assert_eq!(coalesce["early_checkpoints"], 0);
    assert!(number(coalesce, "blocks_removed") >= 0.987, "{coalesce}");
    assert!(number(coalesce, "inodes_removed") >= 0.999, "{coalesce}");
}

fn sequential_runs_at_both_fsync_intervals() {
    let rows = results(&Sandbox::new(), "sequential --scale 256 --repeats 1 --mode coalesce");
    let intervals: Vec<_> = rows.iter().map(|row| &row["fsync_every_bytes"]).collect();
    assert_eq!(intervals, [1 << 20, 16 << 20]);
    assert!((1.0..=1.1).contains(&number(&rows[1], "write_amplification")), "{}", rows[1]);
}

fn online_runs_beside_its_peers() {
    let args = "online --scale 256 --interval 128 --seconds 0.3 --device . --against .";
    let rows = results(&Sandbox::new(), args);
    assert!(rows.len() >= 4 && rows.iter().all(|row| number(row, "ops") > 0.0));
    assert!(rows[..3].iter().all(|row| number(row, "host_busy") > 0.0));
}

fn recovery_compares_two_numbers_of_files() {
    let rows =
        results(&Sandbox::new(), "recovery --files 300 --repeats 1 --mode coalesce --device .");
    assert_eq!(rows.iter().map(|row| &row["files"]).collect::<Vec<_>>(), [300, 3000]);
    assert!(rows.iter().all(|row| number(row, "backlog_bytes") >= f64::from(4096 * 4096)));
    assert!(number(&rows[1], "device_reads_bytes") < 2.0 * number(&rows[0], "device_reads_bytes"));
}

fn column<'a>(rows: &'a [Value], key: &str) -> Vec<&'a Value> {
    rows.iter().filter(|row| row["mode"] == "coalesce").map(|row| &row[key]).collect()
}

fn threads_and_clients_share_a_file_beside_their_peers() {
    let rows = results(&Sandbox::new(), &format!("shared --scale 256 {BRIEFLY} --against ."));
    assert_eq!(column(&rows, "clients"), [1, 1, 1, 9, 12]);
    assert!(rows.len() >= 10);
    assert!(rows.iter().all(|row| number(row, "reads_per_s") * number(row, "writes_per_s") > 0.0));
}

fn commit_sweeps_the_fsync_interval() {
    let rows = results(&Sandbox::new(), &format!("commit --scale 256 {BRIEFLY}"));
    assert_eq!(column(&rows, "interval"), [4, 8, 16]);
}

fn both_schedulers_serve_uncached_reads() {
    let rows = results(&Sandbox::new(), &format!("scheduler --scale 256 {BRIEFLY}"));
    assert_eq!(column(&rows, "scheduler"), ["urgency", "round-robin"].repeat(3));
    // The rest found their block among the queued writes.
    let shares = column(&rows, "uncached").into_iter().map(|share| share.as_f64().unwrap());
    assert!(shares.sum::<f64>() / 6.0 > 0.5);
}

fn depth_keeps_reads_in_flight() {
    let rows = results(&Sandbox::new(), &format!("depth --scale 256 {BRIEFLY}"));
    assert_eq!(column(&rows, "depth"), [1, 32]);
}

fn emulated_persistent_memory_is_called_that() {
    let logs = Logs::within("/dev/shm");
    let args = format!("fsync {BRIEFLY} --device . --pmem {}", logs.path().display());
    let rows = results(&Sandbox::new(), &args);
    assert_eq!(rows[0]["target"], "csdfs coalesce, emulated pmem");
    assert_eq!(rows[0]["volatile"], true);
    assert!(tree::names(logs.path()).is_empty());
}

fn ctrl_c_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let mut bench = sandbox.spawn("bench fsync --seconds 9999 --device malloc:64M --against .");
    wait_until("it has a runtime", || !bench.is_running() || !processes_of(&sandbox).is_empty());
    bench.signal(Signal::INT);
    bench.finish().failure(&["interrupted"]);
    assert_nothing_is_left(&sandbox);
}

fn queries_run_cold_and_warm_beside_their_baselines() {
    let sandbox = Sandbox::new();
    let rows = results(&sandbox, "query --scale 256 --repeats 1");
    assert_eq!(rows.len(), 4 * (4 + 1));
    for row in &rows {
        assert!(number(row, "link") < 0.01 && (0.0..1.0).contains(&number(row, "PAO")), "{row}");
    }
    assert!(number(&results(&sandbox, "grep --scale 16 --repeats 1")[0], "stored") < 1.5);
}
