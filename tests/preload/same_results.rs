//! Programs give the same results with the library as without it, and do take the fast path.

use std::fs;

use testkit::{Mounted, Runtime, Test};

use crate::compiler::{SCENARIOS, scenario_sources};
use crate::shell;

/// Of a thousand calls, a few come before an adoption.
const FAST_CALLS: u64 = 980;

testkit::tests![
    shell_redirection,
    a_program_that_differs_is_caught,
    with_persistent_logs,
    with_cached_stat,
];

/// A test of each scenario in the C sources.
pub fn scenarios() -> Vec<Test> {
    let mut tests = Vec::new();
    for source in scenario_sources() {
        let (text, topic) = (fs::read_to_string(&source).unwrap(), source.file_stem().unwrap());
        for name in text.lines().filter_map(|line| line.strip_prefix("SCENARIO(")) {
            let name = name.split_once(')').unwrap().0.to_owned();
            tests.push(Test::new(format!("{}::{name}", topic.display()), move || {
                compare(&Mounted::new(), &format!("'{}' {name}", SCENARIOS.display()));
            }));
        }
    }
    tests
}

/// Runs `command` both ways, each time in an empty directory, and gives its output.
fn compare(mounted: &Mounted, command: &str) -> String {
    compare_under("$RUN", &["exercised"], mounted, command)
}

/// A line of output that starts with one of `proofs` stands for a thousand calls on the fast path.
fn compare_under(run: &str, proofs: &[&str], mounted: &Mounted, command: &str) -> String {
    let [(plain, 0), (preloaded, calls)] = ["", run].map(|run| {
        let script = format!(
            "rm -rf mnt/work outside; mkdir -p mnt/work outside cache; export OUTSIDE=$PWD/outside
             cd mnt/work; {run} {command}"
        );
        (shell(mounted, &script).success(), mounted.count("preloaded_calls"))
    }) else {
        panic!("a call took the fast path without the library");
    };
    for (number, (plain, preloaded)) in (1..).zip(plain.lines().zip(preloaded.lines())) {
        assert_eq!(plain, preloaded, "line {number}, without the library and with it");
    }
    assert_eq!(plain.len(), preloaded.len());
    let proves = |line: &&str| proofs.iter().any(|proof| line.starts_with(proof));
    let exercises = plain.lines().filter(proves).count() as u64;
    assert!(exercises > 0, "nothing shows that the fast path was taken");
    assert!(calls >= exercises * FAST_CALLS, "{calls} fast calls for {exercises} exercises");
    plain
}

fn shell_redirection() {
    let mounted = Mounted::new();
    let script = r#"
        ulimit -n 256
        exec 3> shared
        { echo one; for i in {1..9}; do printf '%s ' $i; done; /bin/echo two; } >&3
        (dd if=/dev/zero bs=1 count=1000 status=none; echo exercised >&4) 4>&1 >&3
        echo three >&3; echo four >> shared; echo five >&3
        cksum shared
        seq 2000 > lines
        { for i in {1..1000}; do read -r line; done; echo "exercised $line"; head -n 2; } < lines
        # The library has its own descriptors among these.
        { for i in {1..9}; do read -r line; done
          for n in {236..244}; do eval "exec $n>> high; echo $n >&$n"; done
          read -r line; echo "$line"; } < lines
        cat high"#;
    mounted.sandbox.write("script", script);
    let output = compare(&mounted, "bash -e ../../script");
    assert!(output.contains("exercised 1000\n1001\n1002\n10\n236\n237\n"), "{output}");
}

fn a_program_that_differs_is_caught() {
    let mounted = Mounted::new();
    let caught = |script: &str, words: &str| {
        mounted.sandbox.write("script", script);
        let attempt = std::panic::AssertUnwindSafe(|| compare(&mounted, "sh ../../script"));
        let panic = std::panic::catch_unwind(attempt).unwrap_err();
        assert!(panic.downcast_ref::<String>().unwrap().contains(words));
    };
    caught("echo exercised", "0 fast calls");
    caught("echo \"exercised $LD_PRELOAD\"", "without the library and with it");
}

fn with_cached_stat() {
    for name in ["stat_by_path", "stat_after_a_change_of_view"] {
        let command = format!("'{}' {name}", SCENARIOS.display());
        compare_under(
            "$CSDFS run --cache-stat",
            &["exercised", "looked up"],
            &Mounted::new(),
            &command,
        );
    }
}

fn with_persistent_logs() {
    let mut runtime = Runtime::on_image("--size 256M");
    runtime.use_logs("16M");
    let mounted = Mounted::of(runtime);
    compare(&mounted, &format!("'{}' random_calls", SCENARIOS.display()));
    mounted.assert_logs_used();
}
