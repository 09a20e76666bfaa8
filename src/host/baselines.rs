//! The options of `csdfs serve` that exist to compare garbage collection with its alternatives.

use std::num::NonZeroU64;
use std::rc::Rc;

use bdev::{Bdev, Throttle};
use reactor::Handle;

use crate::size;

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

pub fn bandwidth(text: &str) -> Result<NonZeroU64, String> {
    let bytes = NonZeroU64::new(size::parse(text.strip_suffix("/s").unwrap_or(text))?);
    bytes.filter(|bytes| bytes.get() >= 1 << 20).ok_or_else(|| "too small; give 1M or more".into())
}

impl Baselines {
    /// The far end of the link, as the near end sees it.
    pub fn throttle(self, reactor: &Handle, far: Rc<dyn Bdev>) -> Rc<dyn Bdev> {
        match self.link_bandwidth {
            Some(bandwidth) => Rc::new(Throttle::new(reactor.clone(), far, bandwidth)),
            None => far,
        }
    }
}
