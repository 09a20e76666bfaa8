//! The memory budget: the runtime refuses what does not fit, and stays within it.

use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use libfs::{Client, OpenOptions, XattrMode};
use testkit::{Process, Sandbox, wait_until};

testkit::tests![
    clients_and_files_past_the_budget_are_refused,
    a_budget_that_is_too_small_is_refused_by_name,
];

const MIB: u64 = 1 << 20;

/// What the runtime has in ordinary pages that the kernel cannot take back.
fn resident(runtime: &Process) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", runtime.id())).unwrap();
    let kib = |key| {
        let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        line.split_whitespace().next().unwrap().parse::<u64>().unwrap()
    };
    (kib("RssAnon:") + kib("RssShmem:")) << 10
}

fn clients_and_files_past_the_budget_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 512M --metadata 160M");
    // Over a link, SPDK's heap would be part of the budget too.
    let mut runtime = sandbox.spawn("serve --device image --memory 160M");
    runtime.wait_for_log("serving image");
    assert!(runtime.stderr().contains("caches of default size are made smaller"));

    let (mut crowd, block) = (Vec::new(), vec![7; MIB as usize]);
    let refusal = loop {
        match Client::connect(sandbox.socket()) {
            Ok(client) => crowd.push(client),
            Err(refusal) => break refusal,
        }
    };
    assert!(refusal.kind() == ErrorKind::QuotaExceeded && crowd.len() >= 2, "{refusal}");
    assert!(refusal.to_string().contains("--memory"), "{refusal}");
    let mut files = Vec::new();
    for (nth, client) in crowd.iter().enumerate() {
        let file =
            OpenOptions::new().write(true).create(true).open(client, nth.to_string()).unwrap();
        (0..128 / crowd.len() as u64).for_each(|at| file.write_all_at(&block, at * MIB).unwrap());
        files.push(file);
    }
    let refusal = loop {
        let name = format!("file-{}", files.len());
        match crowd[0].create(&name) {
            Ok(file) => {
                // An open file must not keep these in memory.
                crowd[0].set_xattr(&name, "user.large", &block[..4000], XattrMode::Any).unwrap();
                files.push(file)
            }
            Err(refusal) => break refusal,
        }
    };
    assert!(refusal.raw_os_error() == Some(libc::ENFILE) && files.len() > 1000, "{refusal}");

    // The operator still gets in, and sees where the memory is.
    let memory = &sandbox.status()["memory"];
    let bytes = |key: &str| memory[format!("{key}_bytes")].as_u64().unwrap();
    let shares = ["free", "device", "cache", "buffer", "query", "client"].map(bytes);
    assert_eq!((bytes("limit"), shares.iter().sum()), (160 * MIB, 160 * MIB), "{memory}");
    assert!(bytes("free") < MIB && resident(&runtime) <= 160 * MIB - bytes("query"), "{memory}");

    drop((files, crowd));
    wait_until("the memory is back", || {
        sandbox.status()["memory"]["client_bytes"].as_u64().unwrap() < 8 * MIB
    });
    sandbox.ok("ls /0");
    sandbox.stop(runtime);
}

fn a_budget_that_is_too_small_is_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.ok("mkfs image --size 32M");
    for args in [
        "image --memory 64M",
        "image --memory 300M --write-cache 256M",
        "malloc:128M --memory 200M",
    ] {
        sandbox.fails(&format!("serve --device {args}"), &["not enough memory", "--memory leaves"]);
    }
}
