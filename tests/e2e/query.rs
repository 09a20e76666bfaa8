//! `csdfs grep`, `sum` and `knn`.

use std::fs;

use serde_json::{Value, json};
use testkit::{Finished, Process, Sandbox};

testkit::tests![
    grep_has_greps_output_and_status,
    sum_and_knn_print_their_results_and_name_what_they_leave_out,
    paused_searches_stay_within_the_budget_and_give_it_back,
];

pub fn grep(sandbox: &Sandbox, args: &[&str]) -> Finished {
    Process::spawn(sandbox.command("grep").args(args)).finish()
}

fn grep_has_greps_output_and_status() {
    let sandbox = Sandbox::new();
    assert_eq!(grep(&sandbox, &["a", "/"]).status.code(), Some(2));
    let runtime = sandbox.serve("--device malloc:64M");
    fs::create_dir(sandbox.path("d")).unwrap();
    sandbox.write("d/f", "one\n-two\nthree");
    sandbox.write("d/g", "none\n".repeat(100_000));
    sandbox.ok("put d /d");
    let cases: [(&[&str], _, _); 10] = [
        (&["-rn", "t", "/d/"], 0, "/d/f:2:-two\n/d/f:3:three\n"),
        (&["t", "/d/f"], 0, "-two\nthree\n"),
        (&["-H", "--", "-t", "d/f"], 0, "d/f:-two\n"),
        (&["-h", "ee", "/"], 0, "three\n"),
        (&["-F", "ee\n-t", "/d/f"], 0, "-two\nthree\n"),
        (&["-c", "t", "/"], 0, "/d/f:2\n"),
        (&["-c", "one", "/d/g"], 0, "100000\n"),
        (&["-cl", "none", "/d/g"], 0, "/d/g\n"),
        (&["-c", "four", "/d"], 1, ""),
        (&["ee", "/missing", "/d/f"], 2, "/d/f:three\n"),
    ];
    for (args, code, output) in cases {
        let Finished { status, stdout, stderr } = grep(&sandbox, args);
        assert_eq!((status.code(), &stdout[..]), (Some(code), output.as_bytes()), "{args:?}");
        assert_eq!(stderr.lines().count(), usize::from(code == 2), "{stderr}");
    }
    grep(&sandbox, &[&"a".repeat(100_000), "/"]).failure(&["pattern is too long", "16384"]);
    assert_eq!(sandbox.shell("$CSDFS grep none /d | head -1").success(), "/d/g:none\n");
    testkit::wait_until("the query has ended", || sandbox.status()["queries"]["running"] == 0);
    sandbox.stop(runtime);
}

fn sum_and_knn_print_their_results_and_name_what_they_leave_out() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:64M");
    let put = |name: &str, numbers: &[f32]| {
        sandbox.write(name, Vec::from_iter(numbers.iter().flat_map(|number| number.to_le_bytes())));
        sandbox.ok(&format!("put {name} /v/{name}"));
    };
    sandbox.ok("mkdir /v");
    assert_eq!(sandbox.ok("sum --width 32 /v"), "count 0\nsum   0\nmin   -\nmax   -\n");
    sandbox.write("max", [0xff; 24]);
    sandbox.ok("put max /max");
    let (max, sum) = (u64::MAX, 3 * u128::from(u64::MAX));
    let expected =
        format!("{{\"count\":3,\"sum\":{sum},\"min\":{max},\"max\":{max},\"left_out\":0}}\n");
    assert_eq!(sandbox.ok("sum --width 64 --json /max"), expected);

    put("far", &[9.0, 9.0, 4.0, 6.0]);
    put("near", &[1.0, 2.0]);
    sandbox.write("text", "\u{feff}[1, 2]\r\n");
    assert_eq!(sandbox.ok("knn --query text -k 2 /v"), "/v/near\t0\t0\n/v/far\t1\t5\n");
    let found: Value =
        serde_json::from_str(&sandbox.ok("knn --query near -k 1 --json /v/far")).unwrap();
    assert_eq!(found["neighbors"], json!([{"path": "/v/far", "index": 1, "distance": 5.0}]));

    put("three", &[1.0, 2.0, 3.0]);
    sandbox.fails("sum --width 64 /v", &["/v/three", "partial record", "12 bytes"]);
    sandbox.fails("knn --query text -k 1 /v", &["/v/three", "wrong dimension", "dimension 2"]);
    put("nan", &[0.0, 0.0, f32::NAN, 0.0]);
    sandbox.fails("knn --query text -k 1 /v/nan", &["/v/nan", "vector 1", "NaN"]);
    sandbox.fails("knn --query nan -k 1 /v", &["nan", "number 3 is NaN"]);
    sandbox.fails("knn --query missing -k 1 /v", &["missing", "local file"]);
    sandbox.fails("sum --width 16 /v", &["32 or 64"]);
    sandbox.stop(runtime);
}

fn paused_searches_stay_within_the_budget_and_give_it_back() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:64M");
    let client = sandbox.client();
    let line = vec![b'a'; 5 << 20];
    client.write("long", [&b"a\n".repeat(50_000), &line[..], b"\n", &line].concat()).unwrap();
    sandbox.ok("checkpoint");
    let heap_mib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", runtime.id())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
    };
    let before = heap_mib();

    let mut queries = Vec::new();
    for _ in 0..32 {
        let mut query = client.query("long", libfs::Grep::new(b"a")).unwrap();
        let first_long = query.nth(50_000).unwrap().unwrap();
        assert!(matches!(first_long, libfs::Finding::Line { text, .. } if text == line));
        queries.push(query);
    }
    assert!(heap_mib() <= before + 32, "from {before} to {} MiB", heap_mib());
    assert_eq!(queries.remove(0).map(Result::unwrap).count(), 1);
    drop(queries);
    testkit::wait_until("the memory is back", || heap_mib() <= before + 4);
    sandbox.stop(runtime);
}
