//! Whether a stack of bdevs keeps what it has flushed. Several of SPDK's modules complete a flush
//! that they did not carry out, so only those known to be truthful are accepted.

use super::layer::Layer;

/// SPDK's iSCSI module narrows the count of blocks in a flush to 32 bits.
const MAX_ISCSI_FLUSH_BLOCKS: u64 = u32::MAX as u64;

/// What a stack of bdevs promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Durability {
    /// Some of the contents end with the process.
    pub volatile: bool,
    /// A write that has completed may be lost until it is flushed.
    pub needs_flush: bool,
}

impl Layer {
    /// The most bytes that one flush may cover. No module makes a flush longer in passing it down.
    pub fn longest_flush(&self) -> u64 {
        let narrows =
            |layer: &&Layer| layer.module == "iscsi" && layer.blocks > MAX_ISCSI_FLUSH_BLOCKS;
        let units = self.reached_directly().into_iter().filter(narrows);
        let longest = units.map(|unit| MAX_ISCSI_FLUSH_BLOCKS * unit.block_bytes).min();
        longest.map_or(u64::MAX, |bytes| bytes - bytes % bdev::ALIGN as u64)
    }

    /// Refuses a stack in which a bdev has metadata that the one above it supplies no buffer for.
    /// A controller would transfer that metadata to and from address zero.
    pub fn check_metadata(&self) -> Result<(), String> {
        for layer in self.reached_directly().into_iter().filter(|layer| !layer.ours) {
            let is_unsupplied = |base: &&Layer| {
                base.metadata_bytes > layer.metadata_bytes
                    && base.all().iter().any(|beneath| beneath.module == "nvme")
            };
            if let Some(base) = layer.bases.iter().find(is_unsupplied) {
                return Err(format!(
                    "the {} bdev {} does not pass metadata on to {}, which needs it; use that bdev, \
                     or a namespace that is formatted without metadata",
                    layer.module, layer.name, base.name
                ));
            }
        }
        Ok(())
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
    fn a_flush_fits_a_large_iscsi_unit_at_any_depth() {
        let unit = |blocks| Layer { block_bytes: 512, blocks, ..layer("iscsi", &[]) };
        let stack = |blocks| layer("split", &[layer("raid", &[layer("aio", &[]), unit(blocks)])]);
        assert_eq!(stack(u32::MAX.into()).longest_flush(), u64::MAX);
        assert_eq!(stack(1 << 32).longest_flush(), (2 << 40) - 4096);
        assert_eq!(Layer { ours: true, ..stack(1 << 32) }.longest_flush(), u64::MAX);
    }

    #[test]
    fn metadata_must_be_passed_down_to_a_controller() {
        let with_metadata = |layer| Layer { metadata_bytes: 8, ..layer };
        let over = |module, leaf| layer(module, &[with_metadata(layer(leaf, &[]))]);
        assert!(with_metadata(over("passthru", "nvme")).check_metadata().is_ok());
        assert!(over("lvol", "malloc").check_metadata().is_ok());
        let refusal = layer("split", &[over("crypto", "nvme")]).check_metadata().unwrap_err();
        assert!(refusal.contains("crypto0 does not pass metadata on to nvme0"), "{refusal}");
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
