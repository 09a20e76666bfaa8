//! `serve --metrics` and `csdfs top`.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::FileExt;

use testkit::{Sandbox, wait_until};

testkit::tests![
    metrics_are_well_formed_and_follow_the_work,
    there_is_no_port_unless_one_is_asked_for,
    idle_and_garbled_peers_keep_no_scraper_out,
    top_shows_latency_rings_background_work_and_clients,
];

fn address(sandbox: &Sandbox) -> SocketAddr {
    sandbox.status()["metrics"].as_str().unwrap().parse().unwrap()
}

fn ask(address: SocketAddr, request: &[u8]) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(request).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

/// The samples by name and labels. Each must follow the one `TYPE` line of its family.
pub fn scrape(address: SocketAddr) -> BTreeMap<String, f64> {
    let answer = ask(address, b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(
        head.starts_with("HTTP/1.1 200") && head.contains(&format!("Length: {}\r", body.len()))
    );
    let (mut samples, mut families) = (BTreeMap::new(), Vec::new());
    for line in body.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (name, last) = line.rsplit_once(' ').unwrap();
        if let Some(family) = name.strip_prefix("# TYPE ") {
            assert!(
                !families.contains(&family) && (last == "counter") == family.ends_with("_total")
            );
            families.push(family);
        } else {
            assert!(name.starts_with(families.last().unwrap()), "{line}");
            assert!(samples.insert(name.to_owned(), last.parse().unwrap()).is_none(), "{line}");
        }
    }
    samples
}

fn metrics_are_well_formed_and_follow_the_work() {
    let sandbox = Sandbox::new();
    let device = "a\"b\\c";
    sandbox.ok(&format!("mkfs {device} --size 64M"));
    let runtime = sandbox.serve_here(&format!("--device {device} --metrics 0"));
    let (address, client) = (address(&sandbox), sandbox.client());
    assert!(address.ip().is_loopback());
    let file = client.create("/file").unwrap();
    for block in 0..100 {
        file.write_all_at(&[1; 4096], block * 4096).and_then(|()| file.sync_all()).unwrap();
    }
    client.checkpoint().unwrap();
    client.create("/other").unwrap().sync_all().unwrap();
    let staged = sandbox.status()["staging"]["transactions"].as_f64().unwrap();
    wait_until("the commands have left", || scrape(address)["csdfs_clients"] == 1.0);

    let samples = scrape(address);
    let at = |name: &str| *samples.get(&format!("csdfs_{name}")).expect(name);
    assert!(samples.keys().any(|name| name.contains(r#"device="a\"b\\c""#)));
    assert_eq!(at(r#"ring_transactions_total{ring="staging"}"#), staged);
    assert!(at(r#"ring_used_bytes{ring="staging"}"#) < at(r#"ring_size_bytes{ring="staging"}"#));
    assert!(at("checkpoints_total") >= 1.0 && at("checkpoint_replayed_blocks_total") == 100.0);
    assert_eq!([at("failed"), at("read_only"), at("gc_moved_blocks_total")], [0.0; 3]);
    let syncs = at(r#"request_duration_seconds_count{op="sync"}"#);
    assert!((71.0..=101.0).contains(&syncs), "{syncs}");
    assert_eq!(at(r#"request_duration_seconds_bucket{op="sync",le="+Inf"}"#), syncs);
    let percentile =
        |which| at(&format!(r#"request_percentile_seconds{{op="sync",percentile="{which}"}}"#));
    assert!(0.0 < percentile("50") && percentile("50") <= percentile("99"));
    let mean = at(r#"request_duration_seconds_sum{op="sync"}"#) / syncs;
    assert!(percentile("50") / 3.0 < mean && mean <= percentile("100"));

    // A key that is missing from the status would silently drop its metric.
    let documented = include_str!("../../docs/operations.md").split('`');
    for name in documented.filter(|word| word.starts_with("csdfs_")) {
        let is_elsewhere = ["mount_requests", "preloaded", "reconnects", "cluster"]
            .iter()
            .any(|it| name.contains(it));
        assert!(is_elsewhere || samples.keys().any(|found| found.starts_with(name)), "{name}");
    }
    sandbox.stop(runtime);
}

fn there_is_no_port_unless_one_is_asked_for() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:32M");
    assert!(sandbox.status()["metrics"].is_null());
    sandbox.stop(runtime);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port();
    sandbox.fails(&format!("serve --device malloc:32M --metrics {port}"), &["in use", "--metrics"]);
    sandbox.fails("serve --metrics everywhere", &["give a port"]);
}

fn idle_and_garbled_peers_keep_no_scraper_out() {
    let sandbox = Sandbox::new();
    let runtime = sandbox.serve("--device malloc:32M --metrics localhost:0");
    let address = address(&sandbox);
    let connect = |nth: usize| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream
            .write_all([&b""[..], b"GET /met", b"GET /metrics HTTP/1.1\r\n\r\n"][nth % 3])
            .unwrap();
        stream
    };
    let mut idle: Vec<_> = (0..100).map(connect).collect();
    assert!(scrape(address).contains_key("csdfs_uptime_seconds"));
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0, "the oldest is dropped");
    for (request, status) in [
        (&b"GET / HTTP/1.0\n\n"[..], "404"),
        (b"POST /metrics HTTP/1.1\r\n\r\n", "405"),
        (b"\xff\0\n\n", "405"),
        (&[b'G'; 8193], "431"),
        (b"GET /metrics?name=x HTTP/1.1\r\n\r\n", "200"),
    ] {
        assert!(ask(address, request).starts_with(&format!("HTTP/1.1 {status}")));
    }
    assert!(ask(address, b"HEAD /metrics HTTP/1.1\r\n\r\n").ends_with("\r\n\r\n"));
    sandbox.stop(runtime);
}

fn top_shows_latency_rings_background_work_and_clients() {
    let sandbox = Sandbox::new();
    let (runtime, client) = (sandbox.serve("--device malloc:32M"), sandbox.client());
    let (file, mut top) = (client.create("/file").unwrap(), sandbox.spawn("top -d 0.4 -n 2"));
    while top.is_running() {
        file.write_all_at(&[1; 4096], 0).and_then(|()| file.sync_all()).unwrap();
    }
    let output = top.finish().success();
    assert!(!output.contains('\x1b') && output.matches("coalesce mode").count() == 2, "{output}");
    let rows = |name| output.lines().filter(move |line| line.starts_with(name));
    let words = |line: &str| line.split_whitespace().map(String::from).collect::<Vec<_>>();
    assert!(
        rows("sync")
            .map(words)
            .any(|row| row[1] != "0" && row[2..].iter().all(|time| time.ends_with('s')))
    );
    assert!(
        rows("read").map(words).all(|row| row[1..] == ["0", "-", "-", "-", "-", "-"]),
        "{output}"
    );
    assert!(rows("staging").all(|row| row.contains("of 1.00 MiB")) && rows("gc").count() == 2);
    assert!(rows("checkpoint").any(|row| !row.contains(" of 0 blocks")), "{output}");
    let pid = std::process::id().to_string();
    assert!(rows(" ").map(words).any(|row| row[0] != "0" && row[1] == pid), "{output}");

    let endless = sandbox.spawn("top -d 0.1");
    sandbox.stop(runtime);
    endless.finish().failure(&["runtime"]);
}
