//! The Markdown pages: their commands are run, and their flags, paths and links exist.
//!
//! Each page gets a test that reviews its text, and one that runs its `sh` blocks in a sandbox.
//! CONTRIBUTING.md has the rules.

mod installed;
mod page;
mod planted;
mod review;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use testkit::{Finished, Need, Sandbox, Test};

use page::Page;
use review::Reviewer;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// Ends what a page has left running.
const PRELUDE: &str = r#"set -o pipefail; PATH=$(dirname "$CSDFS"):$PATH
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT"#;

static REVIEWER: LazyLock<Reviewer> = LazyLock::new(|| Reviewer::new(ROOT.as_ref()));

fn run(page: &Page) -> Finished {
    Sandbox::new().shell(&format!("{PRELUDE}\n{}", page.script()))
}

fn tests_of(path: &Path) -> Vec<Test> {
    let name = path.strip_prefix(ROOT).unwrap().display();
    let (text, dir) = (fs::read_to_string(path).unwrap(), path.parent().unwrap().to_owned());
    let (reviewed, page) = (Page::parse(&text), Page::parse(&text));
    let mut tests = vec![Test::new(format!("{name}::is_sound"), move || {
        let faults = REVIEWER.faults(&reviewed, &dir);
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    })];
    let script = page.script();
    let runs = Test::new(format!("{name}::runs"), move || drop(run(&page).success()));
    if script.contains("--mount") {
        tests.push(runs.needs(&[Need::Fuse]));
    } else if !script.is_empty() {
        tests.push(runs);
    }
    tests
}

fn main() -> std::process::ExitCode {
    testkit::init!();
    let entries = ["", "docs"].map(|dir| fs::read_dir(Path::new(ROOT).join(dir)).unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    testkit::run(pages.map(|path| tests_of(&path)).chain([planted::tests(), installed::tests()]))
}
