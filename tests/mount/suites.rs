//! The outside test suites pjdfstest and fsx, which `scripts/test` installs.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use testkit::{Mounted, Need};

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

/// The weights of fsx's operations, beside 10 each for reads and writes. fsx never unmaps what a
/// `mapread` has mapped, and every such mapping slows the kernel down, so there are few.
const EVERYTHING: &str =
    "close_open = 1, mapread = 0.3, mapwrite = 10, invalidate = 1, sendfile = 1";
/// A file that is mapped when it is opened gets the page cache, so this keeps its first descriptor.
const DIRECT: &str = "close_open = 0, mapread = 0.2, mapwrite = 10, invalidate = 1, sendfile = 1";
/// Under `csdfs run` a mapping sends its descriptor back to the kernel, and a new descriptor takes the
/// fast path only from its fourth call. With `EVERYTHING` that leaves it one operation in a hundred,
/// so this has the same operations, but maps less often and reopens more often.
const BACK_AND_FORTH: &str =
    "close_open = 3, mapread = 0.2, mapwrite = 2, invalidate = 0.3, sendfile = 1";
/// This stays on the fast path for long stretches.
const MOSTLY_UNMAPPED: &str =
    "close_open = 1, mapread = 0, mapwrite = 0.5, invalidate = 0, sendfile = 0.1";

const FSX: Need = Need::Tool("fsx");

testkit::tests![
    pjdfstest needs [Need::Tool("pjdfstest"), Need::Root],
    fsx_on_the_mount needs [FSX],
    fsx_past_the_page_cache needs [FSX, Need::FastPath],
    fsx_with_the_page_cache needs [FSX],
    fsx_preloaded needs [FSX, Need::FastPath],
    fsx_on_the_fast_path needs [FSX, Need::FastPath],
];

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

fn fsx_on_the_mount() {
    fsx("", Way::Kernel, EVERYTHING);
}

fn fsx_past_the_page_cache() {
    fsx("", Way::Kernel, DIRECT);
}

fn fsx_with_the_page_cache() {
    fsx("--mount-page-cache", Way::Kernel, EVERYTHING);
}

fn fsx_preloaded() {
    fsx("", Way::Preloaded { least_percent: 5 }, BACK_AND_FORTH);
}

fn fsx_on_the_fast_path() {
    fsx("", Way::Preloaded { least_percent: 20 }, MOSTLY_UNMAPPED);
}

/// How fsx reaches its file.
#[derive(Clone, Copy)]
enum Way {
    Kernel,
    /// Under `csdfs run`, with at least this many calls on the fast path in 100 operations. The seed
    /// varies, and the usual number is two or three times as high.
    Preloaded {
        least_percent: u64,
    },
}

fn fsx(args: &str, way: Way, weights: &str) {
    let operations: u64 =
        std::env::var("CSDFS_FSX_OPERATIONS").map_or(3000, |it| it.parse().unwrap());
    let mounted = Mounted::with(&format!("--device malloc:64M {args}"));
    let always = "read = 10, write = 10, truncate = 2, fsync = 1, fdatasync = 1, posix_fallocate = 1, \
        punch_hole = 2, posix_fadvise = 1, copy_file_range = 1";
    // fsx takes the EINVAL of an empty `posix_fallocate` for a failure.
    mounted.sandbox.write(
        "fsx.toml",
        format!("nomsyncafterwrite = true\nopsize.min = 1\nweights = {{ {always}, {weights} }}"),
    );
    let mut fsx = match way {
        Way::Kernel => Command::new("fsx"),
        Way::Preloaded { .. } => mounted.sandbox.command("run -- fsx"),
    };
    let args = format!("-f fsx.toml -P . -N {operations} mnt/file");
    fsx.current_dir(mounted.sandbox.path("")).args(args.split(' '));
    // A long run outlasts the time that the kit allows a process.
    let output = fsx.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && text.contains("All operations completed A-OK"), "{text}");
    let fast = mounted.count("preloaded_calls");
    println!("{operations} operations, {fast} calls by the fast path");
    match way {
        Way::Kernel => assert_eq!(fast, 0),
        Way::Preloaded { least_percent } => assert!(
            fast * 100 >= operations * least_percent,
            "only {fast} calls took the fast path in {operations} operations"
        ),
    }
}
