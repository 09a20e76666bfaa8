//! `csdfs run` where the mount and the socket have other paths, and what it says off the fast path.

use testkit::{Mounted, Need};

use crate::shell;

const WRITE: &str = "dd if=/dev/zero bs=4k count=200 conv=fsync status=none";
const NAMESPACES: [Need; 2] = [Need::Root, Need::Namespaces("-Urmpf")];

testkit::tests![
    the_mount_is_found_under_any_path needs NAMESPACES,
    a_mount_that_cannot_be_seen_is_told_of needs NAMESPACES,
    a_subdirectory_is_not_taken_for_the_root needs NAMESPACES,
    each_is_told_once_with_its_cause,
    a_file_on_descriptor_2_is_left_alone,
];

/// Runs `script` where `bound` of the mount is at `data`, and the runtime's own paths lead nowhere.
fn contained(mounted: &Mounted, bound: &str, script: &str) -> (String, String) {
    let set_up = format!(
        "mount --bind {bound} data; mount --bind socket sock; umount -l mnt; mount --bind /dev/null socket
         export CSDFS_SOCKET=sock RUN"
    );
    mounted.sandbox.write("inner", script);
    let outer = format!(
        "mkdir -p data mnt/sub; touch sock; export RUN; unshare -m bash -ec '{set_up}; . ./inner'"
    );
    let finished = shell(mounted, &outer);
    (finished.stderr.clone(), finished.success())
}

fn the_mount_is_found_under_any_path() {
    let mounted = Mounted::new();
    for (bound, enter) in [("mnt", ""), ("mnt/sub", ""), ("mnt/sub", "unshare -Urpf --mount-proc")]
    {
        let before = mounted.count("preloaded_calls");
        let (said, _) = contained(&mounted, bound, &format!("{enter} $RUN {WRITE} of=data/f"));
        assert_eq!(said, "");
        assert!(mounted.count("preloaded_calls") > before + 190, "{bound} {enter}");
    }
}

fn a_mount_that_cannot_be_seen_is_told_of() {
    let (said, printed) = contained(&Mounted::new(), "data", "$RUN echo ran");
    assert!(
        said.contains("without the fast path") && said.contains("cannot be seen here"),
        "{said}"
    );
    assert_eq!(printed, "ran\n");
}

fn a_subdirectory_is_not_taken_for_the_root() {
    let mounted = Mounted::new();
    mounted.shell("mkdir sub; touch only-in-root sub/f");
    let script = r#"$CSDFS run --cache-stat bash -c 'for _ in {1..600}; do test -e $PWD/data/f; done
        ! test -e $PWD/data/only-in-root'"#;
    assert!(contained(&mounted, "mnt/sub", script).0.contains("without --cache-stat"));
}

fn each_is_told_once_with_its_cause() {
    let (mounted, cached) =
        (Mounted::new(), Mounted::with("--device malloc:32M --mount-page-cache"));
    // The header of a 64-bit program that names no loader, and that the kernel will not run.
    mounted.sandbox.write("static", [&b"\x7fELF\x02\x01"[..], &[0; 58]].concat());
    for (mounted, script, cause) in [
        (&cached, format!("$RUN {WRITE} of=mnt/f"), "--mount-page-cache"),
        (&mounted, format!("ulimit -n 100; $RUN {WRITE} of=mnt/f"), "ulimit -n"),
        (&mounted, format!("ulimit -d 9000000; $RUN {WRITE} of=mnt/f"), "ulimit -d"),
        (&mounted, format!("$RUN sh -c 'ulimit -v 9000000; {WRITE} of=mnt/f'"), "ulimit -v"),
        (&mounted, "chmod +x static; $RUN ./static || true".into(), "linked statically"),
    ] {
        let said = shell(mounted, &script).stderr;
        assert!(
            said.matches("without the fast path").count() == 1 && said.contains(cause),
            "{script}: {said}"
        );
    }
}

fn a_file_on_descriptor_2_is_left_alone() {
    let mounted = Mounted::new();
    let script = format!("$RUN sh -c 'ulimit -v 9000000; {WRITE} of=mnt/f 2>own'");
    assert_eq!(shell(&mounted, &script).stderr, "");
    assert_eq!(mounted.sandbox.read("own"), b"");
    assert_eq!(mounted.count("preloaded_calls"), 0, "the library had nothing to tell");
}
