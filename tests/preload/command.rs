//! `csdfs run` itself: its arguments, its failures, and the copy of the library that it leaves.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;

use testkit::{Mounted, Runtime, Sandbox};

use crate::shell;

testkit::tests![
    the_program_gets_what_it_would_have,
    failures_name_their_remedy,
    the_library_is_readable_and_nobody_elses,
    a_copy_of_the_command_alone_is_enough,
];

fn the_program_gets_what_it_would_have() {
    let mounted = Mounted::new();
    let probe = r#"bash -c 'printf "[%s]" "$@"; ls /proc/$$/fd; grep ^Sig[BI] /proc/self/status
        umask; cat' - --help '' $'\xff' --socket <<< input"#;
    for before in ["", "trap '' PIPE INT;", "exec 2>&-;"] {
        let [plain, run] =
            ["", "$RUN"].map(|run| shell(&mounted, &format!("{before} {run} {probe}")));
        assert_eq!(plain.success(), run.success(), "{before}");
    }
    assert_eq!(shell(&mounted, "$RUN sh -c 'exit 7'").status.code(), Some(7));
    assert_eq!(shell(&mounted, "exec $RUN sh -c 'kill $$'").status.signal(), Some(libc::SIGTERM));
    assert_eq!(shell(&mounted, "$CSDFS run echo -n --json").success(), "--json");

    let nested = shell(&mounted, "LD_PRELOAD='libm.so.6 libdl.so.2' $RUN $RUN printenv LD_PRELOAD");
    let libraries = nested.success();
    assert!(libraries.starts_with("libm.so.6:libdl.so.2:/"), "{libraries}");
    assert_eq!(libraries.matches("libcsdfs-preload").count(), 1);
}

fn failures_name_their_remedy() {
    let sandbox = Sandbox::new();
    sandbox.fails("run", &["COMMAND"]);
    sandbox.fails("run -- true", &["no runtime", "csdfs serve"]);
    let runtime = sandbox.serve("--device malloc:256M");
    sandbox.fails("run -- true", &["no mount", "--mount"]);
    sandbox.stop(runtime);

    let mounted = Mounted::of(Runtime::new(sandbox, "--device malloc:256M"));
    for (program, status) in [("no-such-program", 127), ("./mnt", 126)] {
        let finished = shell(&mounted, &format!("$RUN {program}"));
        assert_eq!(finished.status.code(), Some(status));
        assert!(finished.stderr.starts_with(&format!("csdfs: cannot run {program}: ")));
    }
}

fn the_library_is_readable_and_nobody_elses() {
    let mounted = Mounted::new();
    let library = shell(&mounted, "umask 077; $RUN printenv LD_PRELOAD").success();
    let (library, cache) = (std::path::Path::new(library.trim()), mounted.sandbox.path("cache"));
    let modes =
        [library, library.parent().unwrap(), &cache].map(|path| path.metadata().unwrap().mode());
    assert_eq!(modes.map(|mode| mode & 0o7777), [0o444, 0o755, 0o755]);

    let whole = fs::read(library).unwrap();
    fs::remove_file(library).unwrap();
    fs::write(library, &whole[..100]).unwrap();
    assert_eq!(shell(&mounted, "$RUN true").stderr, "");
    assert!(fs::read(library).unwrap() == whole);

    for (script, words) in [
        ("chmod 777 cache", "other users can change"),
        ("chmod 755 cache; chmod 1777 cache/csdfs", "other users can change"),
        ("XDG_CACHE_HOME=\"$PWD/a b\"", "a space"),
    ] {
        if !testkit::is_root() {
            let fallback =
                shell(&mounted, &format!("{script}; $RUN printenv LD_PRELOAD")).success();
            assert!(fallback.contains("/csdfs-cache-"), "{fallback}");
        }
        let cornered = shell(&mounted, &format!("{script}; TMPDIR=/dev/null $RUN true"));
        cornered.failure(&[words, "XDG_CACHE_HOME"]);
    }
}

fn a_copy_of_the_command_alone_is_enough() {
    let mounted = Mounted::new();
    let script = r#"install "$CSDFS" installed
        ./installed run -- bash -c 'cd /; bash -c "dd if=/dev/zero of=$0 count=99; true"' $PWD/mnt/f"#;
    shell(&mounted, script).success();
    assert!(mounted.count("preloaded_calls") > 90);
}
