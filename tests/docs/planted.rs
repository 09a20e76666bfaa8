//! That the checks of the pages can fail.

use crate::page::Page;
use crate::{REVIEWER, ROOT, run};

testkit::tests![faults_are_found];

fn faults_are_found() {
    for text in [
        "```\ncsdfs stop\n```",
        "```bash\nls\n```",
        "```text\ncsdfs stop\n```",
        "<!-- not run: why -->\n```sh\ntrue && csdfs serve \\\n --devic x\n```",
        "```rust\nfs.no_such_call();\n```",
        "`csdfs benchmark`",
        "`libfs/src/none.rs`",
        "[a](none.md)",
        "# One\n[a](#one) [b](README.md#none)",
    ] {
        assert_eq!(REVIEWER.faults(&Page::parse(text), ROOT.as_ref()).len(), 1, "{text}");
    }
    let passes = |above| {
        let text = format!("```sh\ntrue\n```\n{above}\n```sh\ncsdfs ls | cat\ntrue\n```");
        run(&Page::parse(&text)).status.success()
    };
    assert_eq!(
        ["", "<!-- not run:  -->", "<!-- not run: why -->"].map(passes),
        [false, false, true]
    );
}
