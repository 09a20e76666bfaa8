//! The Markdown pages: their commands are run, and their flags, paths and links exist.
//! CONTRIBUTING.md has the rules.

#[allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]
#[path = "../mount/fixture.rs"]
mod fixture;
#[allow(dead_code, unused_imports, reason = "each test binary uses a part of it")]
#[path = "../e2e/harness/mod.rs"]
mod harness;
mod installed;
mod page;
mod planted;
mod review;

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use libtest_mimic::{Arguments, Trial};

use harness::{Finished, Sandbox, trials};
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

fn trials_of(path: &Path) -> Vec<Trial> {
    let name = path.strip_prefix(ROOT).unwrap().display();
    let (text, dir) = (fs::read_to_string(path).unwrap(), path.parent().unwrap().to_owned());
    let (reviewed, page) = (Page::parse(&text), Page::parse(&text));
    let mut trials = vec![Trial::test(format!("{name}::is_sound"), move || {
        let faults = REVIEWER.faults(&reviewed, &dir);
        if faults.is_empty() { Ok(()) } else { Err(faults.join("\n").into()) }
    })];
    let script = page.script();
    let runs = Trial::test(format!("{name}::runs"), move || {
        run(&page).success();
        Ok(())
    });
    if script.contains("--mount") {
        trials.extend(fixture::where_mountable([runs].into_iter()));
    } else if !script.is_empty() {
        trials.push(runs);
    }
    trials
}

fn main() -> std::process::ExitCode {
    let entries = ["", "docs"].map(|dir| fs::read_dir(Path::new(ROOT).join(dir)).unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    let all =
        pages.flat_map(|path| trials_of(&path)).chain(planted::trials()).chain(installed::trials());
    libtest_mimic::run(&Arguments::from_args(), all.collect()).exit_code()
}
