//! Starting `csdfs serve` in a sandbox.

use crate::link;
use crate::process::{Process, wait_until};
use crate::sandbox::Sandbox;

impl Sandbox {
    /// Starts `csdfs serve`, and waits until `csdfs status` succeeds.
    #[track_caller]
    pub fn serve(&self, args: &str) -> Process {
        let linked = link::is_everywhere().then(|| self.across_link(args)).flatten();
        let (linked_args, drive) = linked.unzip();
        let mut runtime = self.spawn(&format!("serve {}", linked_args.as_deref().unwrap_or(args)));
        runtime.accompany(drive);
        wait_until("the runtime serves", || {
            assert!(runtime.is_running(), "`serve {args}` ended: {}", runtime.stderr());
            self.spawn("status").finish().status.success()
        });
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
