//! The options of `csdfs serve` that exist to compare garbage collection with its alternatives.

use std::num::NonZeroU64;
use std::rc::Rc;

use bdev::{Bdev, Throttle};
use reactor::Handle;

use crate::cli::units::bandwidth;

#[derive(Clone, Copy, clap::Args)]
pub struct Baselines {
    /// Collect garbage by reading it over the link and writing it back
    #[arg(long)]
    pub host_gc: bool,
    /// Write hot, warm and cold data to the same sections
    #[arg(long)]
    pub single_head: bool,
    /// Limit the link to this many bytes a second, each way [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    pub link_bandwidth: Option<NonZeroU64>,
}

impl Baselines {
    /// Puts the limit of `--link-bandwidth`, if there is one, in front of `device`.
    pub fn throttle(self, reactor: &Handle, device: Rc<dyn Bdev>) -> Rc<dyn Bdev> {
        match self.link_bandwidth {
            Some(bandwidth) => Rc::new(Throttle::new(reactor.clone(), device, bandwidth)),
            None => device,
        }
    }
}
