//! Puts the status together from the parts of a running runtime.

use reactor::Handle;
use runtime::FileSystem;
use runtime::session::SessionStatus;

use super::cluster::Node;
use super::mount::ClaimedMount;
use crate::metrics::Feed;
use crate::stack::{MemoryBudget, StackStatus};
use crate::status::{Mode, PmemStatus, Scheduler, Status};

/// The sources of the status. They belong to the reactor's thread.
pub struct Reporter {
    pub host: &'static str,
    pub mode: Mode,
    pub scheduler: Scheduler,
    pub device: String,
    pub volatile: bool,
    pub read_only: bool,
    pub pmem: Option<PmemStatus>,
    pub metrics: Option<Feed>,
    pub reactor: Handle,
    pub fs: FileSystem,
    pub mount: Option<ClaimedMount>,
    pub node: Option<Node>,
    pub stack: Box<dyn Fn() -> StackStatus>,
    pub memory: MemoryBudget,
}

impl Reporter {
    /// The JSON with which the server answers a request for the status. The metrics get the same
    /// status, as it is.
    pub fn answer(&self, sessions: SessionStatus) -> String {
        let status = self.status(sessions);
        let json = serde_json::to_string(&status).expect("a status has only text keys");
        if let Some(feed) = &self.metrics {
            feed.publish(status);
        }
        json
    }

    fn status(&self, sessions: SessionStatus) -> Status {
        let StackStatus { link, media, busy, flash, bdev, drive } = (self.stack)();
        Status {
            host: self.host.into(),
            mode: self.mode,
            scheduler: self.scheduler,
            device: self.device.clone(),
            volatile: self.volatile,
            read_only: self.read_only,
            pmem: self.pmem.clone(),
            mount: self.mount.as_ref().and_then(|mount| mount.status(sessions.preloaded_calls)),
            cluster: self.node.as_ref().map(Node::status),
            pid: std::process::id(),
            uptime_ns: self.reactor.now().as_nanos() as u64,
            clients: sessions.clients as u64,
            hugepages: sessions.hugepages,
            connections: sessions.connections,
            latency: sessions.latency,
            metrics: self.metrics.as_ref().map(Feed::address),
            memory: self.memory.status(),
            link: link.into(),
            media: media.into(),
            busy,
            flash,
            bdev,
            drive,
            storage: self.fs.status(),
        }
    }
}
