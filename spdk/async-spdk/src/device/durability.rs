//! Whether a stack of bdevs keeps what it has flushed. Several of SPDK's modules complete a flush
//! that they did not carry out, so only those known to be truthful are accepted.

use serde_json::Value;

/// A bdev and those beneath it.
#[derive(Clone, Debug, Default)]
pub struct Layer {
    pub name: String,
    pub module: String,
    /// It is a [`VirtualBdev`](crate::VirtualBdev), which promises to pass flushes on.
    pub ours: bool,
    pub takes_flush: bool,
    pub takes_unmap: bool,
    pub write_cache: bool,
    /// Its `driver_specific` object, as in `bdev_get_bdevs`.
    pub details: Value,
    pub bases: Vec<Layer>,
}

/// What a stack of bdevs promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Durability {
    /// Some of the contents end with the process.
    pub volatile: bool,
    /// A write that has completed may be lost until it is flushed.
    pub needs_flush: bool,
}

impl Layer {
    /// This bdev and every one beneath it.
    pub fn all(&self) -> Vec<&Layer> {
        std::iter::once(self).chain(self.bases.iter().flat_map(Layer::all)).collect()
    }

    /// Whether flushes must be sent down. Injected errors and delays apply to them as well.
    pub fn wants_flushes(&self, durability: Durability) -> bool {
        let injects = |layer: &&Layer| matches!(&*layer.module, "error" | "delay");
        durability.needs_flush || (self.takes_flush && self.all().iter().any(injects))
    }

    /// Whether an unmap would reach flash or thinly provisioned space. A malloc bdev would only
    /// spend time on zeroing, and an aio bdev would make a hole that a later flush has to pay for.
    pub fn gains_from_unmap(&self) -> bool {
        let gains = matches!(&*self.module, "nvme" | "iscsi" | "rbd" | "virtio_blk");
        self.takes_unmap && (gains || self.ours || self.bases.iter().any(Layer::gains_from_unmap))
    }

    /// Judges the stack, or says why its flush cannot be trusted and what to do.
    pub fn durability(&self, nvme_flushes: bool) -> Result<Durability, String> {
        let Layer { name, module, .. } = self;
        let durable = |needs_flush| Durability { volatile: false, needs_flush };
        let durability = match module.as_str() {
            "malloc" => Durability { volatile: true, needs_flush: false },
            "null" => return Err(format!("the null bdev {name} discards data; use a malloc bdev")),
            "nvme" if self.write_cache && !nvme_flushes => {
                return Err(format!(
                    "the NVMe bdev {name} has a write cache and would ignore flushes; \
                     set \"enable_flush\": true in bdev_nvme_set_options"
                ));
            }
            "nvme" => durable(self.write_cache),
            // Whatever these say of a write cache, there may be one behind them.
            "aio" | "uring" | "xnvme" | "iscsi" | "rbd" | "virtio_blk" => durable(true),
            "passthru" | "split" | "gpt" | "error" | "delay" | "raid" | "lvol" | "crypto"
            | "opal" => self.beneath(nvme_flushes)?,
            _ if self.ours => self.beneath(nvme_flushes)?,
            _ => {
                return Err(format!(
                    "the {module} bdev {name} is not known to carry out flushes; \
                     use an nvme or aio bdev"
                ));
            }
        };
        if durability.needs_flush && !self.takes_flush {
            let instead = if self.bases.is_empty() { "an aio bdev" } else { "the bdev beneath it" };
            return Err(format!(
                "the {module} bdev {name} cannot flush, so a power cut would lose synced data; \
                 use {instead}"
            ));
        }
        Ok(durability)
    }

    fn beneath(&self, nvme_flushes: bool) -> Result<Durability, String> {
        if self.bases.is_empty() {
            return Err(format!("{} does not say what it is stacked on; use that bdev", self.name));
        }
        let mut sum = Durability { volatile: false, needs_flush: false };
        for base in &self.bases {
            let Durability { volatile, needs_flush } = base.durability(nvme_flushes)?;
            sum.volatile |= volatile;
            sum.needs_flush |= needs_flush;
        }
        Ok(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A bdev that says of itself what SPDK's module of that name does.
    fn layer(module: &str, bases: &[Layer]) -> Layer {
        Layer {
            name: format!("{module}0"),
            module: module.into(),
            takes_flush: !["uring", "lvol", "null"].contains(&module),
            takes_unmap: module != "uring",
            write_cache: ["aio", "malloc", "nvme"].contains(&module),
            bases: bases.into(),
            ..Layer::default()
        }
    }

    #[test]
    fn a_false_flush_is_refused_at_any_depth() {
        for (module, cause) in [
            ("nvme", "enable_flush"),
            ("uring", "uring0 cannot flush"),
            ("null", "discards"),
            ("ftl", "not known"),
        ] {
            let bad = layer(module, &[]);
            let split = layer("split", std::slice::from_ref(&bad));
            let raid = layer("raid", &[layer("aio", &[]), split.clone()]);
            for stack in [bad, split, raid] {
                assert!(stack.durability(false).unwrap_err().contains(cause), "{stack:?}");
            }
        }
    }

    #[test]
    fn nvme_is_accepted_with_flushes_or_without_a_cache() {
        let cached = layer("nvme", &[]);
        assert!(cached.durability(true).unwrap().needs_flush);
        assert!(!Layer { write_cache: false, ..cached }.durability(false).unwrap().needs_flush);
    }

    #[test]
    fn a_layer_without_flush_is_accepted_only_where_none_is_needed() {
        let refusal = layer("lvol", &[layer("aio", &[])]).durability(true).unwrap_err();
        assert!(refusal.contains("lvol0 cannot flush"));
        assert!(layer("lvol", &[layer("malloc", &[])]).durability(true).unwrap().volatile);
    }

    #[test]
    fn unmaps_go_only_where_they_help() {
        for (module, gains) in [("nvme", true), ("malloc", false), ("aio", false)] {
            let split = layer("split", &[layer(module, &[])]);
            assert_eq!(split.gains_from_unmap(), gains);
            assert!(!Layer { takes_unmap: false, ..split }.gains_from_unmap());
        }
    }

    #[test]
    fn flushes_are_skipped_only_where_nothing_could_notice() {
        let wants = |stack: Layer| stack.wants_flushes(stack.durability(true).unwrap());
        let malloc = || layer("malloc", &[]);
        assert!(!wants(layer("passthru", &[malloc()])));
        assert!(wants(layer("error", &[malloc()])));
        assert!(wants(layer("raid", &[malloc(), layer("aio", &[])])));
    }
}
