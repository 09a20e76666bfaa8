//! A stack of bdevs, and where each of its bytes lies in the bdevs at the bottom, its leaves.

use std::ops::Range;
use std::path::PathBuf;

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
    pub block_bytes: u64,
    pub blocks: u64,
    /// The metadata that goes with each block.
    pub metadata_bytes: u32,
    /// Its `driver_specific` object, as in `bdev_get_bdevs`.
    pub details: Value,
    pub bases: Vec<Layer>,
}

/// The part of a leaf that holds some of a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The name of the leaf.
    pub leaf: String,
    /// The kernel's file or block device that the leaf stands for.
    pub file: Option<PathBuf>,
    /// Whether the leaf is a malloc bdev.
    pub in_memory: bool,
    /// The bytes of the leaf.
    pub range: Range<u64>,
    /// Where they begin on the device. In a striped array that is true only to within a stripe.
    pub device_offset: u64,
}

/// An array that keeps its data more than once: raid1, or raid5f.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RedundantArray {
    /// The name of its bdev.
    pub name: String,
    /// Its level, as SPDK spells it.
    pub level: String,
    /// Whether SPDK records on the legs which of them have dropped out.
    pub has_superblock: bool,
    /// The bdevs that are its legs at present.
    pub legs: Vec<String>,
}

impl Layer {
    /// This bdev and every one beneath it.
    pub fn all(&self) -> Vec<&Layer> {
        std::iter::once(self).chain(self.bases.iter().flat_map(Layer::all)).collect()
    }

    /// As [`all`](Self::all), but without what lies beneath a virtual bdev of ours, which sends its
    /// requests through a device of its own.
    pub fn reached_directly(&self) -> Vec<&Layer> {
        let beneath = self.bases.iter().filter(|_| !self.ours).flat_map(Layer::reached_directly);
        std::iter::once(self).chain(beneath).collect()
    }

    pub fn file(&self) -> Option<PathBuf> {
        self.details[&self.module]["filename"].as_str().map(PathBuf::from)
    }

    /// Arrays that lie wholly in memory are left out, since none of their legs outlives a crash.
    pub fn redundant_arrays(&self) -> Vec<RedundantArray> {
        let is_lasting = |layer: &&Layer| layer.bases.is_empty() && layer.module != "malloc";
        let describe = |layer: &Layer| {
            let raid = &layer.details["raid"];
            let level =
                raid["raid_level"].as_str().filter(|&it| it != "raid0" && it != "concat")?;
            layer.all().iter().any(is_lasting).then(|| RedundantArray {
                name: layer.name.clone(),
                level: level.into(),
                has_superblock: raid["superblock"] == true,
                legs: layer.bases.iter().map(|leg| leg.name.clone()).collect(),
            })
        };
        self.reached_directly().into_iter().filter_map(describe).collect()
    }

    /// Where the bytes in `range` of this bdev lie. `device_offset` is the place of the first on the
    /// device.
    pub fn extents(&self, range: Range<u64>, device_offset: u64) -> Vec<Extent> {
        // Only a logical volume knows where its clusters are, so it counts as a leaf.
        if self.bases.is_empty() || self.module == "lvol" {
            let is_memory = |layer: &&Layer| !layer.bases.is_empty() || layer.module == "malloc";
            let (leaf, in_memory) = (self.name.clone(), self.all().iter().all(is_memory));
            return vec![Extent { leaf, file: self.file(), in_memory, range, device_offset }];
        }
        let mut extents = Vec::new();
        for (index, base) in self.bases.iter().enumerate() {
            let (share, first) = self.share_of(index, &range);
            if !share.is_empty() {
                let start = self.start_in(base);
                let later = first.saturating_sub(range.start);
                let within = start + share.start..start + share.end;
                extents.extend(base.extents(within, device_offset + later));
            }
        }
        extents
    }

    /// The bytes of `range` that the base `index` holds, counted from the first that it holds of this
    /// bdev, and the offset in this bdev of that first byte.
    fn share_of(&self, index: usize, range: &Range<u64>) -> (Range<u64>, u64) {
        let raid = &self.details["raid"];
        match raid["raid_level"].as_str() {
            Some("concat") => {
                let len = |base| self.member_bytes(base, "data_size");
                let first = self.bases[..index].iter().map(len).sum();
                let below = |end: u64| end.saturating_sub(first).min(len(&self.bases[index]));
                (below(range.start)..below(range.end), first)
            }
            Some("raid0") => {
                let strip = raid["strip_size_kb"].as_u64().unwrap_or(0).max(1) << 10;
                let (stripe, first) = (strip * self.bases.len() as u64, strip * index as u64);
                let below = |end: u64| {
                    end / stripe * strip + (end % stripe).saturating_sub(first).min(strip)
                };
                (below(range.start)..below(range.end), first)
            }
            _ => (range.clone(), 0),
        }
    }

    /// Where in `base` the data of this bdev begins.
    fn start_in(&self, base: &Layer) -> u64 {
        let partition = self.details[&self.module]["offset_blocks"].as_u64().unwrap_or(0);
        partition * self.block_bytes + self.member_bytes(base, "data_offset")
    }

    /// A count of blocks from an array's list of legs, in bytes.
    fn member_bytes(&self, base: &Layer, key: &str) -> u64 {
        let mut members = self.details["raid"]["base_bdevs_list"].as_array().into_iter().flatten();
        let member = members.find(|member| member["name"] == *base.name);
        member.and_then(|member| member[key].as_u64()).unwrap_or(0) * self.block_bytes
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const KIB: u64 = 1024;

    fn bdev(module: &str, name: &str, details: Value, bases: Vec<Layer>) -> Layer {
        let (name, details) = (name.into(), json!({module: details}));
        Layer { name, module: module.into(), block_bytes: KIB, details, bases, ..Layer::default() }
    }

    /// An array with strips of 4 KiB, whose legs each hold 100 KiB after 8 KiB of its own.
    fn array(level: &str, module: &str) -> Layer {
        let legs = ["A", "B"].map(|name| json!({"name": name, "data_offset": 8, "data_size": 100}));
        let details = json!({"raid_level": level, "strip_size_kb": 4, "base_bdevs_list": legs});
        let legs = ["A", "B"].map(|name| bdev(module, name, json!({}), Vec::new()));
        bdev("raid", "R", details, legs.into())
    }

    fn places(level: &str, start: u64, len: u64) -> Vec<String> {
        let part = bdev("split", "S", json!({"offset_blocks": start}), vec![array(level, "aio")]);
        let describe = |Extent { leaf, range, device_offset, .. }| {
            format!("{leaf} {}..{} at {}", range.start / KIB, range.end / KIB, device_offset / KIB)
        };
        part.extents(0..len * KIB, 0).into_iter().map(describe).collect()
    }

    #[test]
    fn a_partition_of_an_array_is_found_on_its_legs() {
        assert_eq!(places("concat", 90, 30), ["A 98..108 at 0", "B 8..28 at 10"]);
        assert_eq!(places("concat", 110, 5), ["B 18..23 at 0"]);
        assert_eq!(places("raid0", 0, 19), ["A 8..19 at 0", "B 8..16 at 4"]);
        assert_eq!(places("raid0", 13, 1), ["B 13..14 at 0"]);
        assert_eq!(places("raid1", 1, 2), ["A 9..11 at 0", "B 9..11 at 0"]);
    }

    #[test]
    fn only_lasting_redundancy_is_listed() {
        let count = |level, module| {
            let above = bdev("passthru", "P", json!({}), vec![array(level, module)]);
            above.redundant_arrays().len()
        };
        assert_eq!([count("raid1", "aio"), count("raid5f", "nvme")], [1, 1]);
        assert_eq!([count("raid1", "malloc"), count("raid0", "aio")], [0, 0]);
    }
}
