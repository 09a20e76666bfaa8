//! Compiles the tests' C programs, with every warning an error.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use testkit::Process;

/// A file of this repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn compile(arguments: impl FnOnce(&mut Command) -> &mut Command) {
    let mut compiler = Command::new("cc");
    Process::spawn(arguments(compiler.args(["-Wall", "-Wextra", "-Werror"]))).finish().success();
}

pub fn scenario_sources() -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(source("tests/preload/scenarios")).unwrap();
    files.map(|file| file.unwrap().path()).filter(|path| path.extension().unwrap() == "c")
}

fn output() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("scenarios-{}", std::process::id()))
}

/// The one program that holds every scenario.
pub static SCENARIOS: LazyLock<PathBuf> = LazyLock::new(|| {
    // Lazy binding would take more stack than the scenarios with small ones have.
    let flags = ["-U_FORTIFY_SOURCE", "-pthread", "-Wl,-z,now", "-o"];
    compile(|cc| cc.args(scenario_sources()).args(flags).arg(output()).arg("-ldl"));
    output()
});

pub fn clean_up() {
    let _ = fs::remove_file(output());
}
