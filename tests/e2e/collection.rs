//! Garbage collection, modelled flash and the baselines, from the command line.

use serde_json::Value;
use testkit::{Sandbox, tree};

testkit::tests![
    modelled_flash_holds_files_and_says_what_it_did,
    gc_moves_data_in_the_drive_unless_told_otherwise,
    impossible_settings_are_refused,
    the_benchmark_counts_what_each_design_saves,
];

/// Leaves `/keep` alive in a section that is otherwise dead, and collects that.
fn collected(sandbox: &Sandbox) -> Value {
    tree::write_random(&sandbox.path("file"), 1 << 20);
    for command in ["put file /keep", "put file /gone", "checkpoint", "rm /gone", "gc"] {
        sandbox.ok(command);
    }
    sandbox.assert_holds("/keep", "file");
    sandbox.status()
}

fn modelled_flash_holds_files_and_says_what_it_did() {
    for (ftl, name) in [("sftl", "sFTL"), ("ftl", "conventional FTL")] {
        let sandbox = Sandbox::new();
        let _runtime = sandbox.serve(&format!("--device {ftl}:64M"));
        let status = collected(&sandbox);
        assert_eq!(status["device"], format!("{ftl}:64M"));
        let main = &status["flash"]["main"];
        assert!(status["volatile"] == true && main["programs"].as_u64() >= Some(768), "{status}");
        assert_eq!(main["programs"], main["written_pages"]);
        assert!(sandbox.ok("status").contains(&format!("modelled, {name}")));
    }
}

fn gc_moves_data_in_the_drive_unless_told_otherwise() {
    for (flags, crosses) in [("", false), ("--host-gc --single-head --link-bandwidth 1G/s", true)] {
        let sandbox = Sandbox::new();
        let _runtime = sandbox.serve(&format!("--device malloc:128M --section 4M {flags}"));
        let status = collected(&sandbox);
        assert_eq!((&status["gc"]["moved_blocks"], &status["flash"]), (&256.into(), &Value::Null));
        assert_eq!(status["gc"]["link_bytes"].as_u64() > Some(2 << 20), crosses);
    }
}

fn impossible_settings_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.fails("mkfs image --section 3M", &["2, 4, 8, 16, 32 or 64 MiB"]);
    sandbox.fails("mkfs sftl:1G", &["csdfs serve"]);
    sandbox.fails("serve --device sftl:1M", &["too small"]);
    sandbox.fails("serve --device ftl:900T", &["not enough memory"]);
    sandbox.fails("serve --device sftl", &["give a size"]);
    sandbox.fails("serve --link-bandwidth 0", &["1M or more"]);
    sandbox.fails("bench gc --device .", &["modelled flash"]);
}

fn the_benchmark_counts_what_each_design_saves() {
    let report = Sandbox::new().ok("bench gc --json --scale 256 --sweep design");
    let report: Value = serde_json::from_str(&report).unwrap();
    let rows = report["workloads"][0]["results"].as_array().unwrap();
    assert_eq!(rows.len(), 4);
    for row in rows {
        let number = |key: &str| row[key].as_f64().unwrap();
        assert!(number("fs_WA") > 1.0 && number("flash_WA") >= 1.0, "{row}");
        assert!(row["ftl"] == "ftl" || number("flash_WA") == 1.0, "{row}");
        assert_eq!(number("gc_link_over_baseline") <= 0.02, row["gc_in"] == "drive", "{row}");
    }
}
