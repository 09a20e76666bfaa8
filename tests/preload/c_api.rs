//! The C API, through its generated header and its shared library.

use std::collections::BTreeSet;

use testkit::Sandbox;

use crate::compiler::{compile, source};

testkit::tests![the_header_declares_all_that_is_exported, every_function_works, the_example_works];

const LIBRARY: (&[u8], u64) = csdfs_embed::shared_library!(csdfs);

fn installed() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("libcsdfs.so", LIBRARY.0);
    sandbox.write("csdfs.h", csdfs::header());
    sandbox
}

fn build(path: &str) -> Sandbox {
    let (sandbox, flags) = (installed(), ["-I.", "-L.", "-Wl,-rpath,$ORIGIN", "-lcsdfs"]);
    compile(|cc| cc.current_dir(sandbox.path("")).arg(source(path)).args(flags));
    sandbox
}

/// So the library interposes nothing either.
fn the_header_declares_all_that_is_exported() {
    let (sandbox, header) = (installed(), csdfs::header());
    compile(|cc| cc.args(["-std=c99", "-pedantic", "-fsyntax-only"]).arg(sandbox.path("csdfs.h")));
    let symbols = sandbox.shell("nm --dynamic --defined-only libcsdfs.so").success();
    let exported: BTreeSet<_> = symbols.lines().filter_map(|line| line.split(' ').nth(2)).collect();
    let code =
        header.lines().filter(|line| !line.starts_with("//") && !line.starts_with("typedef"));
    let declared = code.filter_map(|line| line.split_once('(')?.0.rsplit([' ', '*']).next());
    assert_eq!(exported, declared.collect());

    let test = std::fs::read_to_string(source("tests/preload/c_api.c")).unwrap();
    assert!(exported.len() > 30 && exported.iter().all(|name| test.contains(&format!("{name}("))));
}

fn every_function_works() {
    let sandbox = build("tests/preload/c_api.c");
    let runtime = sandbox.serve("--device malloc:256M");
    sandbox.shell("./a.out").success();
    sandbox.stop(runtime);
}

fn the_example_works() {
    let sandbox = build("frontends/c/examples/notes.c");
    assert!(sandbox.shell("./a.out add lost").stderr.starts_with("notes: no runtime is listening"));
    let runtime = sandbox.serve("--device malloc:256M");
    let script = "for note in 'Buy milk' 'call Ann' 'buy bread'; do ./a.out add \"$note\"; done";
    sandbox.shell(script).success();
    assert_eq!(sandbox.shell("./a.out find ^buy").success(), "1: Buy milk\n3: buy bread\n");
    assert_eq!(sandbox.ok("cat /notes/all"), "Buy milk\ncall Ann\nbuy bread\n");
    sandbox.stop(runtime);
}
