//! What passes between a preloaded program and the runtime.

use std::fs;

use testkit::{Mounted, Need, Process, Runtime, wait_until};

use crate::compiler::SCENARIOS;
use crate::shell;

testkit::tests![
    a_short_program_does_not_connect,
    a_refused_program_uses_the_kernel,
    a_dead_runtime_gives_the_kernels_errors,
    what_fsync_acknowledged_survives_the_runtime,
    a_daemon_does_not_keep_its_parents_client,
    transfers_at_an_offset_make_no_system_call needs [Need::Tool("strace")],
    a_cached_stat_makes_no_system_call needs [Need::Tool("strace")],
];

/// Starts a step of `scenarios/driven.c` on the file `name`, and waits until it pauses.
fn start(mounted: &Mounted, step: &str, name: &str, preloaded: bool) -> Process {
    let mut command = match preloaded {
        true => mounted.sandbox.command("run --"),
        false => std::process::Command::new("env"),
    };

    let ready = mounted.sandbox.path(format!("{name}-ready"));
    let mut program =
        Process::spawn(command.arg(&*SCENARIOS).arg(step).arg(mounted.path(name)).arg(&ready));
    wait_until("the program is ready", || {
        assert!(program.is_running(), "{}", program.stderr());
        ready.exists()
    });
    program
}

fn resume(mounted: &Mounted, name: &str, program: Process) -> String {
    fs::remove_file(mounted.sandbox.path(format!("{name}-ready"))).unwrap();
    program.finish().success()
}

fn a_short_program_does_not_connect() {
    let mounted = Mounted::new();
    let connects = |reads: usize| {
        let reads = "read; ".repeat(reads);
        let script = format!("$RUN bash -c '{{ {reads} }} < mnt/f; ls -l /proc/$$/fd; true'");
        shell(&mounted, &format!("seq 9 > mnt/f; {script}")).success().contains("eventfd")
    };
    assert_eq!([3, 4].map(connects), [false, true]);
}

fn a_refused_program_uses_the_kernel() {
    let mounted = Mounted::with("--device malloc:256M --max-clients 3");

    let mut clients = Vec::new();
    let connect = || libfs::Client::connect(mounted.sandbox.socket()).ok();
    let setting = shell(&mounted, "$RUN env | grep -E '^(CSDFS|LD)_PRELOAD='").success();
    wait_until("only the mount is left", || mounted.sandbox.status()["clients"] == 1);
    wait_until("the runtime is full", || {
        clients.extend(connect());
        clients.len() == 2
    });
    let copy = "dd if=/dev/zero of=mnt/f bs=1 count=2000 status=none; wc -c < mnt/f";
    let inherited = format!("env {} {copy}", setting.replace('\n', " "));
    assert_eq!(shell(&mounted, &inherited).success(), "2000\n");
    let started = shell(&mounted, &format!("$RUN {copy}"));
    assert!(started.stderr.contains("without the fast path"), "{}", started.stderr);
    assert!(started.stderr.contains("--max-clients") && started.stderr.lines().count() == 1);
    assert_eq!(started.success(), "2000\n");
    let status: serde_json::Value =
        serde_json::from_str(&clients[0].status_json().unwrap()).unwrap();
    assert_eq!(status["mount"]["preloaded_calls"], 0);
}

fn a_dead_runtime_gives_the_kernels_errors() {
    let mut mounted = Mounted::new();
    let programs = [("plain", false), ("preloaded", true)]
        .map(|(name, preloaded)| (name, start(&mounted, "outlive_the_runtime", name, preloaded)));
    assert!(mounted.count("preloaded_calls") > 900);
    mounted.kill();
    let [plain, preloaded] = programs.map(|(name, program)| resume(&mounted, name, program));
    assert_eq!(plain, preloaded);
    assert!(plain.contains(&format!("= -1, errno {}", libc::ENOTCONN)), "{plain}");
}

fn what_fsync_acknowledged_survives_the_runtime() {
    for logged in [false, true] {
        let mut runtime = Runtime::on_image("--size 256M");
        if logged {
            runtime.use_logs("16M");
        }
        let mut mounted = Mounted::of(runtime);
        // Each gets a runtime to itself, since another's fsync could save it.
        for way in ["write", "stream", "mapping", "synchronous"] {
            let program = start(&mounted, "commit", way, true);
            assert!(mounted.count("preloaded_calls") > 900);
            mounted.kill();
            if logged {
                mounted.assert_logs_used();
            }
            drop(program);
            mounted.start();
            assert_eq!(
                fs::read(mounted.path(way)).unwrap(),
                b"committed",
                "{way}, logged: {logged}"
            );
        }
    }
}

fn a_daemon_does_not_keep_its_parents_client() {
    let mounted = Mounted::new();
    let parent = start(&mounted, "leave_a_daemon", "f", true);
    assert_eq!(mounted.sandbox.status()["clients"], 2);
    parent.kill();
    wait_until("the parent's client is gone", || mounted.sandbox.status()["clients"] == 1);
    fs::remove_file(mounted.sandbox.path("f-ready")).unwrap();
}

/// Sleeping and waking depend on the machine's load, so those calls are not counted.
fn steady_calls(mounted: &Mounted, run: &str, program: &str) -> usize {
    let program = format!("'{}' {program} $PWD/mnt/f", SCENARIOS.display());
    shell(mounted, &format!("touch mnt/f; {run} strace -o trace {program}")).success();
    let trace = String::from_utf8(mounted.sandbox.read("trace")).unwrap();
    let waits = ["futex(", "sched_yield(", "poll(", "F_GETSIG", r#""\1\0\0\0\0\0\0\0""#];
    let calls = trace.lines().filter(|line| !waits.iter().any(|wait| line.contains(wait)));
    let mut steady = calls.skip_while(|line| !line.contains("steady"));
    assert!(steady.next().is_some(), "the program never got to its steady part");
    steady.take_while(|line| !line.starts_with("exit_group")).count()
}

fn transfers_at_an_offset_make_no_system_call() {
    let mounted = Mounted::new();
    assert_eq!(["", "$RUN"].map(|run| steady_calls(&mounted, run, "commit_often")), [3000, 0]);
    assert!(mounted.count("preloaded_calls") >= 3000);
}

fn a_cached_stat_makes_no_system_call() {
    let (mounted, runs) = (Mounted::new(), ["$RUN", "$CSDFS run --cache-stat"]);
    assert_eq!(runs.map(|run| steady_calls(&mounted, run, "stat_often")), [1000, 0]);
    assert!(mounted.count("preloaded_calls") >= 1000);
}
