//! The outside test suites pjdfstest and fsx, which `scripts/test` installs.

use std::collections::BTreeSet;
use std::path::Path;

use libtest_mimic::Trial;

use crate::fixture::{Mounted, is_installed, is_root, needing};

const PJDFSTEST: &str = r#"
    [features]
    posix_fallocate = {}
    rename_ctime = {}
    utime_now = {}
    utimensat = {}
    [settings]
    naptime = 0.01
    allow_remount = false
    [dummy_auth]
    entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

const FSX: &str = "
    flen = 262144
    nomsyncafterwrite = true
    [weights]
    close_open = 1
    read = 10
    write = 10
    mapread = 10
    mapwrite = 10
    invalidate = 1
    truncate = 2
    fsync = 1
    fdatasync = 1
    posix_fallocate = 1
    punch_hole = 2
    sendfile = 1
    posix_fadvise = 1
    copy_file_range = 1
";

const PRELOADED: &str = "$CSDFS run --";

pub fn trials() -> Vec<Trial> {
    let trial = |name: &str, tool: &str, test: fn()| {
        let trial = Trial::test(format!("suites::{name}"), move || {
            test();
            Ok(())
        });
        let rootless = (tool == "pjdfstest" && !is_root()).then(|| "root".into());
        needing((!is_installed(tool)).then(|| tool.into()).or(rootless), trial)
    };
    vec![
        trial("pjdfstest", "pjdfstest", pjdfstest),
        trial("fsx_on_the_mount", "fsx", || fsx("", "", FSX)),
        trial("fsx_with_the_page_cache", "fsx", || fsx("--mount-page-cache", "", FSX)),
        trial("fsx_preloaded", "fsx", || fsx("", PRELOADED, FSX)),
        // A mapped file is left to the kernel until it is closed, so this one takes the fast path far more.
        trial("fsx_preloaded_without_mappings", "fsx", || {
            fsx(
                "",
                PRELOADED,
                &FSX.replace("mapread = 10", "mapread = 0")
                    .replace("mapwrite = 10", "mapwrite = 0")
                    .replace("invalidate = 1", "invalidate = 0")
                    .replace("sendfile = 1", "sendfile = 0"),
            )
        }),
    ]
}

/// Runs the suite in `dir`, where it must pass, and gives the tests that it skipped.
fn skipped_in(mounted: &Mounted, dir: &Path) -> BTreeSet<String> {
    let script =
        format!("NO_COLOR=1 pjdfstest -c pjdfstest.toml -p '{}' -s /dev/shm", dir.display());
    let output = mounted.sandbox.shell(&script).success();
    println!("{}: {}", dir.display(), output.lines().last().unwrap());
    assert!(output.contains(" 0 failed") && output.matches(" ok\n").count() > 300, "{output}");
    output.lines().filter(|line| line.ends_with(" skipped")).map(String::from).collect()
}

fn pjdfstest() {
    let mounted = Mounted::new();
    mounted.sandbox.write("pjdfstest.toml", PJDFSTEST);
    let skipped = skipped_in(&mounted, &mounted.path(""));
    let by_the_host = skipped_in(&mounted, &mounted.sandbox.path(""));
    // glibc knows the most links of no FUSE mount. `posix` has a test in this one's place.
    let more =
        skipped.difference(&by_the_host).filter(|line| !line.starts_with("link::link_count_max "));
    assert_eq!(more.collect::<Vec<_>>(), [""; 0]);
}

fn fsx(args: &str, prefix: &str, config: &str) {
    let operations = std::env::var("CSDFS_FSX_OPERATIONS").unwrap_or("4000".into());
    let mounted = Mounted::with(&format!("--device malloc:64M {args}"));
    mounted.sandbox.write("fsx.toml", config);
    let output =
        mounted.shell(&format!("{prefix} fsx -f ../fsx.toml -N {operations} -P .. file 2>&1"));
    assert!(output.contains("All operations completed A-OK"), "{output}");
    let fast = mounted.count("preloaded_calls");
    println!("{operations} operations, {fast} calls by the fast path");
    assert!(fast > 0 || prefix.is_empty() || config == FSX);
}
