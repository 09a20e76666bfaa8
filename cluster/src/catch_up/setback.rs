//! What follows an attempt to catch up that has failed.

use std::time::Duration;

use format::Ino;
use runtime::Errno;
use tracing::error;

use crate::membership::awaits;
use crate::node::Node;

/// A node gives up when its own device has ended this many attempts in a row.
const OWN_FAILURES: u32 = 3;
/// Damage seldom passes, and each attempt reads much of both devices.
const AFTER_DAMAGE: Duration = Duration::from_secs(2);

/// Why an attempt has failed, and at which inode.
pub struct Setback {
    pub(super) errno: Errno,
    pub(super) ino: Option<Ino>,
}

/// The attempts that have failed so far.
#[derive(Default)]
pub struct Setbacks {
    own_failures: u32,
}

impl Setbacks {
    /// Reports a failure with `donor`. Returns when the node may try again, or gives the reason why
    /// that is of no use.
    pub async fn bear(&mut self, node: &Node, setback: Setback, donor: &str) -> Result<(), String> {
        let Setback { errno, ino } = setback;
        let what = ino.map_or("the list of inodes".into(), |ino| format!("inode {ino}"));
        self.own_failures = if errno == Errno::IO { self.own_failures + 1 } else { 0 };
        match errno {
            Errno::NOSPC => {
                return Err(
                    "the device is too small for the cluster's files; give it a larger one".into(),
                );
            }
            Errno::IO if self.own_failures >= OWN_FAILURES => {
                return Err(format!(
                    "this node's device is damaged at {what}, so it cannot catch up; replace it, or wipe it with `csdfs mkfs --force`"
                ));
            }
            Errno::REMOTEIO => {
                let report = format!(
                    "catching up failed, and starts again with the next member: {what} is damaged on {donor}; `csdfs scrub` there names the file, which must be rewritten or removed if no member has it whole"
                );
                error!(event = "damaged", "{report}");
                node.membership.borrow_mut().awaits = Some(report);
                // A node that has been admitted holds up the others.
                if node.epoch.get() == 0 {
                    node.reactor.sleep(AFTER_DAMAGE).await;
                }
            }
            _ => {
                awaits(node, format!("catching up from {donor} failed, and starts again: {errno}"))
            }
        }
        Ok(())
    }
}
