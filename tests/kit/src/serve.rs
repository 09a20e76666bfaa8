//! Starting `csdfs serve` in a sandbox.

use serde_json::Value;

use crate::link;
use crate::process::{Process, wait_until};
use crate::sandbox::Sandbox;

impl Sandbox {
    /// Starts `csdfs serve`, and waits until `csdfs status` succeeds. The status must show the
    /// persistent logs, the mount and the SPDK host if `args` ask for them.
    #[track_caller]
    pub fn serve(&self, args: &str) -> Process {
        let linked = link::is_everywhere().then(|| self.across_link(args)).flatten();
        let (linked_args, drive) = linked.unzip();
        let args = linked_args.as_deref().unwrap_or(args);
        let mut runtime = self.spawn(&format!("serve {args}"));
        runtime.accompany(drive);
        let mut status = Vec::new();
        wait_until("the runtime serves", || {
            assert!(runtime.is_running(), "`serve {args}` ended: {}", runtime.stderr());
            let asked = self.spawn("status --json").finish();
            status = asked.stdout;
            asked.status.success()
        });
        assert_serves_as_asked(args, &serde_json::from_slice(&status).unwrap());
        runtime
    }

    /// Starts `csdfs serve` on the very device that `args` name, even if [`link::is_everywhere`].
    #[track_caller]
    pub fn serve_here(&self, args: &str) -> Process {
        let mut runtime = self.spawn(&format!("serve {args}"));
        runtime.wait_for_log("serving");
        runtime
    }
}

#[track_caller]
fn assert_serves_as_asked(args: &str, status: &Value) {
    for word in args.split_whitespace() {
        let is_shown = match word {
            // A read-only runtime replays the logs that it finds, and keeps none.
            "--pmem" => !status["pmem"].is_null() || status["read_only"] == true,
            "--mount" => !status["mount"].is_null(),
            "--mount-page-cache" => status["mount"]["page_cache"] == true,
            _ if word.starts_with("spdk:") => status["host"] == "spdk",
            _ => true,
        };
        assert!(is_shown, "the status does not show {word}: {status}");
    }
}
