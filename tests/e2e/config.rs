//! `serve --config`, and the log.

use serde_json::Value;
use testkit::{Process, Sandbox};

testkit::tests![
    a_file_sets_what_flags_do_and_a_flag_wins,
    a_file_reads_the_same_as_windows_saves_it,
    a_mistake_is_named_by_line_and_key,
    a_json_log_is_json_to_its_last_line,
    a_level_keeps_lesser_messages_out,
];

const SETTINGS: &str = r#"# A runtime for tests.
device = "malloc:64M"
mode = 'offload'   # not the default
scheduler = "round-robin"
write_cache = 2_097_152
socket-mode = 0o640
single-head = true
host-gc = false
"#;

fn a_file_sets_what_flags_do_and_a_flag_wins() {
    let sandbox = Sandbox::new();
    sandbox.write("csdfs.toml", format!("{SETTINGS}log-size = \"1M\"\n"));
    let runtime = sandbox.serve("--mode vanilla --config csdfs.toml --pmem logs");
    let status = sandbox.status();
    assert_eq!(status["device"], "malloc:64M");
    assert_eq!(status["scheduler"], "round-robin");
    assert_eq!(status["mode"], "vanilla");
    assert_eq!(status["pmem"]["log_bytes"], 1 << 20);
    assert_eq!(sandbox.shell("stat -c %a socket").success(), "640\n");
    sandbox.stop(runtime);

    sandbox.write("csdfs.toml", "device = 'malloc:32M'\nsocket = 'other'");
    for (flags, socket) in [("", "other"), ("--socket third", "third")] {
        let mut runtime = sandbox.spawn(&format!("{flags} serve --config=csdfs.toml"));
        runtime.wait_for_log("serving");
        sandbox.ok(&format!("stop --socket {socket}"));
    }
}

fn a_file_reads_the_same_as_windows_saves_it() {
    let sandbox = Sandbox::new();
    let saved = format!("\u{feff}{}", SETTINGS.replace('\n', "\r\n"));
    let legacy_comment = [b"# caf\xe9\n", SETTINGS.as_bytes()].concat();
    let utf16 = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [utf16, saved.into_bytes(), legacy_comment] {
        sandbox.write("csdfs.toml", bytes);
        let runtime = sandbox.serve("--config csdfs.toml");
        assert_eq!(sandbox.status()["mode"], "offload");
        sandbox.stop(runtime);
    }
}

fn a_mistake_is_named_by_line_and_key() {
    let sandbox = Sandbox::new();
    let mistakes: [(&[u8], _, _); 15] = [
        (b"shceduler = 'urgency'", "shceduler", "did you mean scheduler?"),
        (b"colour = 'blue'", "colour", "--help"),
        (b"config = 'other.toml'", "config", "no such key"),
        (b"scheduler = 'fair'", "scheduler", "urgency, round-robin"),
        (b"write-cache = '12 parsecs'", "write-cache", "not a size"),
        (b"max-clients = 0", "max-clients", "1.."),
        (b"device = malloc:1G", "device", "in quotes"),
        ("device = “malloc:1G”".as_bytes(), "device", "plain quote"),
        (b"device = 'caf\xe9.img'", "device", "UTF-8"),
        (b"device = ['a', 'b']", "device", "takes no array"),
        (b"mkfs = 'yes'", "mkfs", "true or false"),
        (b"[serve]", "serve", "no sections"),
        (b"host-gc = true", "host-gc", "remove one"),
        (b"host_gc = true", "host_gc", "line 2"),
        (b"mount-page-cache = true", "mount-page-cache", "--mount <DIR>"),
    ];
    for (line, key, words) in mistakes {
        let before = b"\xef\xbb\xbf# Settings\r\nhost-gc = false\r\n\r\n";
        sandbox.write("bad.toml", [before, line, b"\r\nmode = 'offload'\r\n"].concat());
        sandbox
            .fails("serve --config bad.toml", &[&format!("bad.toml, line 4, key {key}:"), words]);
    }
    sandbox.write("bad.toml", "spdk-config = 'a.json'\ncpu = 0");
    sandbox.fails("serve --config bad.toml --spdk-cores 1", &["line 2, key cpu:", "--spdk-cores"]);
    sandbox.fails("serve --config missing.toml", &["cannot read missing.toml"]);
    sandbox.fails("serve --config /dev/zero", &["over 1 MiB"]);
}

fn a_json_log_is_json_to_its_last_line() {
    let sandbox = Sandbox::new();
    let parse = |log: String| -> Vec<Value> {
        let events = log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line));
        let is_whole = |event: &Value| {
            ["timestamp", "level", "message"].map(|key| &event[key]).iter().all(|it| it.is_string())
        };
        events.inspect(|event| assert!(is_whole(event), "{event}")).collect()
    };
    let events = parse(sandbox.stop(sandbox.serve("--device malloc:32M --log-format json")));
    let serving = events.iter().find(|event| event["event"] == "serving").unwrap();
    assert_eq!((&serving["device"], &serving["mode"]), (&"malloc:32M".into(), &"coalesce".into()));
    assert_eq!(events.last().unwrap()["event"], "stopped");

    let mut command = sandbox.command("serve --log-format json --device");
    let failed = Process::spawn(command.arg("no \"such\"\ndevice")).finish();
    assert_eq!(failed.status.code(), Some(1));
    let last = parse(failed.stderr).pop().unwrap();
    assert_eq!((&last["level"], &last["event"]), (&"ERROR".into(), &"exit".into()));
}

fn a_level_keeps_lesser_messages_out() {
    let sandbox = Sandbox::new();
    let log = sandbox.stop(sandbox.serve("--device malloc:32M --log-level warn"));
    assert!(log.contains("volatile") && !log.contains("INFO"), "{log}");
}
