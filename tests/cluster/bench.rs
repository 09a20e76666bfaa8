//! `csdfs bench cluster`.

use serde_json::Value;
use testkit::Sandbox;

testkit::tests![the_benchmark_gives_every_figure];

fn the_benchmark_gives_every_figure() {
    let report: Value =
        serde_json::from_str(&Sandbox::new().ok("bench cluster --seconds 0.1 --json")).unwrap();
    let rows = report["workloads"][0]["results"].as_array().unwrap();
    let figures = |key: &str| Vec::from_iter(rows.iter().filter_map(|row| row[key].as_f64()));
    assert_eq!([figures("p50_ns").len(), figures("ratio").len()], [9, 10]);
    let saved = figures("saved");
    assert!(
        saved.len() == 3
            && saved
                .iter()
                .zip([0.4, 0.6, 0.8])
                .all(|(saved, zeros)| (zeros - 0.1..zeros).contains(saved)),
        "{saved:?}"
    );
}
